"""Figures of a result. Each is a matplotlib `Figure`: show it in a notebook, or `savefig` it."""

from tbjax.report.animation import animate
from tbjax.report.curves import controls, convergence, totals
from tbjax.report.differences import differences
from tbjax.report.maps import maps

__all__ = ["animate", "controls", "convergence", "differences", "maps", "totals"]
