"""Sentences that go under a report's tables."""

from collections.abc import Iterable

from tbjax.display import Table


def sentences(notes: Iterable[str]) -> Table:
    """A table of one column, with no heading."""
    return Table([""], [[note] for note in notes])
