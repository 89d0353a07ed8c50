"""What `verify` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Literal

from tbjax.display import Table, Tabulated
from tbjax.errors import check_names

COLUMNS = ("check", "figure", "limit", "verdict", "message")
CHECKS = (
    *("residual", "curvature", "starts", "methods"),
    *("time step", "grid", "noise"),
    *("constraints", "conservation", "positivity"),
)


@dataclasses.dataclass(frozen=True)
class Line:
    """One check.

    Attributes:
        figure: What was measured, or None if nothing was.
        limit: What the figure is held to: from below for the curvature and positivity, and else
            from above.
        verdict: "skip" if the check does not apply or could not be made. The message says why.
    """

    name: str
    figure: float | None
    limit: float | None
    verdict: Literal["pass", "fail", "skip"]
    message: str


def judged(name: str, figure: float, limit: float, message: str, advice: str) -> Line:
    """A line whose figure must be at most a positive limit, or at least a negative one."""
    if figure <= limit if limit > 0 else figure >= limit:
        return Line(name, float(figure), float(limit), "pass", message)
    return Line(name, float(figure), float(limit), "fail", f"{message} {advice}")


def skipped(name: str, reason: str) -> Line:
    """A line that says why there is no figure."""
    return Line(name, None, None, "skip", reason)


@dataclasses.dataclass(frozen=True)
class Verification(Tabulated):
    """The checks of one solution. `verification["residual"]` is the line of that name."""

    cost: float
    lines: tuple[Line, ...]

    @property
    def passed(self) -> bool:
        """Whether no line fails."""
        return all(line.verdict != "fail" for line in self.lines)

    @property
    def summary(self) -> str:
        """What the checks do and do not show."""
        if failed := [line.name for line in self.lines if line.verdict == "fail"]:
            return f"Not verified. What fails: {', '.join(failed)}. At best, an optimum is local."
        if self["residual"].verdict == "skip":
            return "No check fails, but optimality was not tested, not even local optimality."
        return (
            "No check fails. The optimum is local: no test can rule out a better one elsewhere, "
            "and other starts only make that less likely."
        )

    def __getitem__(self, name: str) -> Line:
        lines = {line.name: line for line in self.lines}
        check_names([name], lines, "check")
        return lines[name]

    def __iter__(self) -> Iterator[Line]:
        return iter(self.lines)

    def _tables(self) -> list[Table]:
        return [Table(COLUMNS, [dataclasses.astuple(line) for line in self.lines], self.summary)]
