"""A paper as data: the cases that it runs, and what it claims of each."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import numpy as np

from tbjax.problem.problem import Problem
from tbjax.solvers.solution import Solution
from tbjax.solvers.solve import solve

Verdict: TypeAlias = Literal["reproduced", "roughly", "not reproduced"]
Curves: TypeAlias = Mapping[str, tuple[Any, Any]]
"""By its label, the horizontal and the vertical values of each curve."""


@dataclasses.dataclass(frozen=True)
class Course:
    """One run, by compartment. With noise it is the mean over paths.

    Attributes:
        totals: The total over space at each of `times`, which are all the steps and the end.
        states: Every place at each of `frames`.
    """

    times: np.ndarray
    totals: Mapping[str, np.ndarray]
    frames: np.ndarray
    states: Mapping[str, np.ndarray]

    def total_at(self, compartment: str, t: float) -> float:
        """The total at a time, or NaN if the run ends before it."""
        return float(np.interp(t, self.times, self.totals[compartment], right=np.nan))

    def largest_at(self, compartment: str, t: float) -> float:
        """The value in the worst place at a time, or NaN if the run ends before it."""
        worst = self.states[compartment].reshape(len(self.frames), -1).max(axis=1)
        return float(np.interp(t, self.frames, worst, right=np.nan))

    def mean(self, compartment: str) -> float:
        """The total's mean over time."""
        return float(np.trapezoid(self.totals[compartment], self.times) / self.times[-1])


@dataclasses.dataclass(frozen=True)
class Study:
    """A case that has been solved: all that a claim or a chart may measure."""

    problem: Problem
    solution: Solution
    uncontrolled: Course
    controlled: Course
    _others: dict[float, Solution] = dataclasses.field(default_factory=dict)

    def solved_from(self, level: float) -> Solution:
        """The solution from another first guess."""
        if level not in self._others:
            self._others[level] = solve(self.problem, start=self.problem.constant_controls(level))
        return self._others[level]


@dataclasses.dataclass(frozen=True)
class Claim:
    """A number that a paper states, and how to compute it.

    Attributes:
        printed: A number with the paper's own digits, such as "0.4020", or a limit, such as "< 4".
        slack: The share by which it may be off and still be roughly right. It is for a number
            that rests on values which the paper does not give.
    """

    text: str
    printed: str
    measure: Callable[[Study], Any]
    slack: float = 0.0

    def verdict(self, computed: float) -> Verdict:
        """A number is reproduced if it rounds to the printed digits."""
        sign, _, digits = self.printed.rpartition(" ")
        stated = float(digits)
        if sign:
            holds = {"<": operator.lt, ">": operator.gt}[sign](computed, stated)
        else:
            holds = abs(computed - stated) <= 10.0 ** int(Decimal(digits).as_tuple().exponent) / 2
        if holds:
            return "reproduced"
        near = self.slack > 0 and abs(computed - stated) <= self.slack * abs(stated)
        return "roughly" if near else "not reproduced"


@dataclasses.dataclass(frozen=True)
class Chart:
    """A figure of the paper that is not one of the totals, controls and maps of every result."""

    name: str
    x_label: str
    y_label: str
    measure: Callable[[Study], Curves]
    title: str | None = None


@dataclasses.dataclass(frozen=True)
class Case:
    """A built-in scenario, with the changes that make it one of a paper's cases or strategies."""

    name: str
    title: str
    scenario: str
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    claims: tuple[Claim, ...] = ()
    charts: tuple[Chart, ...] = ()
