"""A report of the API, as a command shows it."""

from typing import Any

from tbjax.cli.output import table
from tbjax.display import Tabulated


def shown(report: Tabulated) -> list[Any]:
    """Its tables that have rows. One of a single column holds sentences."""
    parts: list[Any] = []
    for part in report._tables():
        if len(part.columns) == 1:
            parts += [sentence for (sentence,) in part.rows]
        elif part.rows:
            parts.append(table(*part))
    return parts
