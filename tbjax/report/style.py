"""What all figures share. They are made without pyplot, so they need no screen and leak nothing."""

from typing import Any

from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's colours, which readers with any common colour blindness can tell apart."""


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.5, 3.2), **shared: Any
) -> tuple[Figure, Any]:
    """A figure, and its axes as an array `(rows, columns)`. `panel` is one's size in inches."""
    figure = Figure((columns * panel[0], rows * panel[1]), dpi=150, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for one in axes.flat:
        one.set_prop_cycle(color=COLOURS)
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object) -> str:
    """A user's text for a label: not mathematics, and not hidden from a legend by a leading _."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
