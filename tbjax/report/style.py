"""What all figures share. They are made without pyplot, so they need no screen and leak nothing."""

import io
import re
import textwrap
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's colours, which readers with any common colour blindness can tell apart."""

DASHES = ("-", "--", "-.", ":")
"""So that curves also differ in grey print."""

PEOPLE, EFFORT, DIVERGING = "viridis", "magma", "RdBu_r"
"""Colour maps for compartments, for controls, and for differences about 0."""


class _Figure(Figure):
    """A figure that a notebook shows without pyplot, and whose PDF has fonts that journals take."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        return png(self, dpi=80)


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.5, 3.2), **shared: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes as an array `(rows, columns)`. `panel` is one's size in inches."""
    figure = _Figure((columns * panel[0], rows * panel[1]), dpi=150, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for one in axes.flat:
        one.set_prop_cycle(color=COLOURS)
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def new_panels(count: int, panel: tuple[float, float] = (3.4, 2.6)) -> tuple[Figure, list[Any]]:
    """A figure of `count` axes, in rows of up to three that are filled evenly."""
    rows = -(-count // 3)
    figure, axes = new_figure(rows, -(-count // rows), panel if count > 1 else (4.8, 3.2))
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def png(figure: Figure, dpi: float) -> bytes:
    """A figure as the bytes of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def plain(text: object, width: int | None = None, lines: int = 3) -> str:
    """A user's text for a label: not mathematics, and not hidden from a legend by a leading _.

    With a `width` in characters, it is wrapped, and cut short after so many `lines`.
    """
    text = re.sub("[\0-\t\v-\x1f\x7f\ud800-\udfff]", " ", str(text))  # not allowed in SVG
    if width is not None:
        parts = textwrap.wrap(text, width)
        text = "\n".join(parts[:lines]) + ("…" if len(parts) > lines else "")
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def with_unit(name: str, unit: str | None) -> str:
    """An axis label, such as "time (year)"."""
    return plain(f"{name} ({unit})" if unit else name)


def drawable(values: Any) -> np.ndarray:
    """Numbers with a gap in place of what is infinite or nearly so, as a failed run can be."""
    values = np.asarray(values, float)
    return np.where(np.abs(values) < 1e150, values, np.nan)
