"""A result over space and time: a row of maps for each compartment and each control."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tbjax.errors import InputError
from tbjax.io.results.storage import check_result
from tbjax.report.atlas import Atlas, Scale
from tbjax.report.runs import active_controls, chosen, labels, shown_runs
from tbjax.report.style import new_figure, new_panels, plain, with_unit

COLUMNS = 5
MOST_BANDS = 500
"""A picture of a line's history has room for so many times."""


class Row(NamedTuple):
    """One quantity: a field at each of the figure's times."""

    title: str
    fields: np.ndarray
    scale: Scale


def maps(
    dataset: xr.Dataset,
    names: str | Sequence[str] | None = None,
    *,
    times: Sequence[float] | None = None,
    run: str | None = None,
) -> Figure:
    """Maps of compartments and controls over time, with one colour scale for each.

    Places that lie along one axis (a line, or regions with no outlines) get one picture for each
    name, with time across. With noise or an ensemble, a map is the mean.

    Args:
        names: The compartments and controls to draw. By default, all.
        times: The frames nearest to these are drawn. By default, five that span the run.
        run: "controlled", which is the default if the result has one, or "uncontrolled".
    """
    atlas = atlas_of(dataset)
    run = chosen(run, labels(dataset, "run"), "run")[0]
    controls = active_controls(dataset) if names is None else labels(dataset, "control")
    names = chosen(names, labels(dataset, "compartment") + controls, "compartment or control")
    frames = dataset["frame"].values
    if times is None:
        kept = spread(len(frames), COLUMNS if atlas.flat else MOST_BANDS)
    else:
        asked = np.ravel(times).astype(float)
        end = float(dataset["time"][-1])
        if not asked.size or not ((asked >= 0) & (asked <= end * (1 + 1e-6))).all():
            raise InputError(f"times must be one or more numbers from 0 to {end:g}, not {times}.")
        kept = np.unique(np.abs(frames[:, None] - asked).argmin(axis=0))
    rows = []
    for name in names:
        fields, control = fields_of(dataset, name)
        fields = fields.sel(run=run).values[kept]
        rows.append(Row(name, fields, atlas.scale(fields, control)))
    figure = draw_rows(atlas, rows, frames[kept], dataset["time"].attrs.get("units"))
    if "(" in (caption := shown_runs(dataset).get(run, "without control (not valid)")):
        figure.suptitle(caption)
    return figure


def atlas_of(dataset: xr.Dataset) -> Atlas:
    """The places of a result that has some."""
    check_result(dataset, "The data set")
    if not has_maps(dataset):
        raise InputError("This result has no maps, as its scenario has no [space].")
    return Atlas(dataset)


def has_maps(dataset: xr.Dataset) -> bool:
    """Whether there are places to draw."""
    return "x" in dataset.dims or "region" in dataset.dims


def fields_of(dataset: xr.Dataset, name: str) -> tuple[xr.DataArray, bool]:
    """A compartment or a control by run and frame, and whether it is a control."""
    if name in labels(dataset, "compartment"):
        return dataset["state"].sel(compartment=name), False
    return dataset["applied"].sel(control=name), True


def spread(count: int, most: int) -> np.ndarray:
    """Up to `most` evenly spread indices below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def moment(time: float, unit: str | None) -> str:
    """A time as a title."""
    return plain(f"t = {time:.4g} {unit or ''}".strip())


def draw_rows(atlas: Atlas, rows: list[Row], times: np.ndarray, unit: str | None) -> Figure:
    """A row of maps for each quantity, or one picture for each if the places make no map."""
    if not atlas.flat:
        figure, panels = new_panels(len(rows), (4.2, max(2.8, 1.1 + 0.16 * atlas.names_shown)))
        for one, row in zip(panels, rows, strict=True):
            row.scale.draw(atlas.draw_history(one, row.fields, times, row.scale), one)
            one.set(title=_title(row, 36), xlabel=with_unit("time", unit))
        return figure
    width = 1.45 / max(atlas.ratio, 0.6) ** 0.5
    figure, axes = new_figure(len(rows), len(times))
    figure.set_size_inches(width * len(times) + 2.2, (width * atlas.ratio + 0.1) * len(rows) + 0.7)
    figure.set_layout_engine("compressed", wspace=0.01, hspace=0.01)
    for line, row in zip(axes, rows, strict=True):
        artists = [atlas.draw(*pair, row.scale)[0] for pair in zip(line, row.fields, strict=True)]
        row.scale.draw(artists[0], line, pad=0.015, aspect=12, shrink=0.9)
        beside = {"xycoords": "axes fraction", "textcoords": "offset points", "xytext": (-38, 0)}
        line[0].annotate(_title(row, 18), (0, 0.5), **beside, ha="right", va="center", size=10)
    for one, time in zip(axes[0], times, strict=True):
        one.set_title(moment(time, unit), size=10)
    atlas.label_map(axes[-1, 0])
    return figure


def _title(row: Row, width: int) -> str:
    return "\n".join(plain(line, width) for line in row.title.split("\n")[:3])
