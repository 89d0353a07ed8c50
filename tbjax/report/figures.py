"""The figures that commands write, by the stems of their files."""

import xarray as xr
from matplotlib.figure import Figure

from tbjax.report.curves import constraints, controls, convergence, totals
from tbjax.report.maps import has_maps, maps
from tbjax.report.runs import active_controls, path_constraints

_DRAW = {
    "totals": totals,
    "controls": controls,
    "constraints": constraints,
    "maps": maps,
    "convergence": convergence,
}
FIGURES = tuple(_DRAW)


def figure_stems(dataset: xr.Dataset) -> list[str]:
    """Those of `FIGURES` that this result has something to show in."""
    empty = {
        "controls": not active_controls(dataset),
        "constraints": not path_constraints(dataset),
        "maps": not has_maps(dataset),
        "convergence": not dataset.sizes.get("iteration"),
    }
    return [stem for stem in FIGURES if not empty.get(stem)]


def result_figures(dataset: xr.Dataset) -> dict[str, Figure]:
    """Every figure of a result."""
    return {stem: _DRAW[stem](dataset) for stem in figure_stems(dataset)}
