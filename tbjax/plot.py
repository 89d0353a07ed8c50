"""Figures. Each is a matplotlib `Figure`: show it in a notebook, or `savefig` it.

`animate` and `report` write a file instead.
"""

from tbjax.report.animation import animate
from tbjax.report.curves import constraints, controls, convergence, totals
from tbjax.report.differences import differences
from tbjax.report.maps import maps
from tbjax.report.page import report

__all__ = [
    "animate",
    "constraints",
    "controls",
    "convergence",
    "differences",
    "maps",
    "report",
    "totals",
]
