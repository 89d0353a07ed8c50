"""Other solves of the same problem: from other starts, and by another method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tbjax.checks.verification.report import Line, judged, skipped
from tbjax.checks.verification.stationarity import Candidate, worst_excess
from tbjax.checks.verification.survey import survey
from tbjax.dynamics.types import Controls
from tbjax.errors import InputError
from tbjax.solvers.base import Status
from tbjax.solvers.choice import SOLVERS, as_solver
from tbjax.solvers.solve import solve

PIECES = 4
"""A random start holds each control level on this many stretches of time."""


class Rival(NamedTuple):
    """`gain` is the cost that it saves, over the cost's size. It is NaN if it is no valid plan."""

    cost: float
    gain: float
    converged: bool
    distance: float


def _rival(candidate: Candidate, solver: str, start: Controls) -> Rival:
    problem, run = candidate.problem, candidate.run
    found = solve(problem, solver, start=start)
    valid = int(found.status) not in (Status.NOT_FINITE, Status.NEGATIVE, Status.INFEASIBLE)
    if valid and problem.constraints and not found.converged:
        valid = worst_excess(problem, survey(problem, found.controls))[0] <= candidate.tol / 10
    gain = (run.cost - float(found.cost)) / run.size if valid else np.nan
    distance = np.abs(candidate.flat(found.controls) - candidate.flat(candidate.controls)).max()
    return Rival(float(found.cost), float(gain), bool(found.converged), float(distance))


def _start(candidate: Candidate, shares: Controls | dict[str, np.ndarray]) -> np.ndarray:
    """The levels that lie these shares of the way up their range, which is made finite."""
    levels, (down, up, _) = candidate.flat(candidate.controls), candidate.box
    reach = candidate.flat(
        {name: 2 * np.abs(np.asarray(u)).max() or 1.0 for name, u in candidate.controls.items()}  # pyright: ignore[reportArgumentType]
    )
    low = np.where(np.isfinite(down), levels + down, -reach)
    high = np.where(np.isfinite(up), levels + up, reach)
    return low + candidate.flat(shares) * (high - low)  # pyright: ignore[reportArgumentType]


def _shares(candidate: Candidate, seed: int) -> Iterator[dict[str, np.ndarray]]:
    """The lowest, the highest and the middle levels, and then random ones."""
    random = np.random.default_rng(seed)
    for share in (0.0, 1.0, 0.5):
        yield dict.fromkeys(candidate.controls, np.asarray(share))
    while True:
        yield {
            name: random.uniform(size=PIECES)[np.arange(len(u)) * PIECES // len(u)].reshape(
                -1, *(1,) * (u.ndim - 1)
            )
            for name, u in candidate.controls.items()
        }


def other_starts(candidate: Candidate, count: int, seed: int) -> Line:
    """Whether a solve from elsewhere finds a lower cost."""
    if not count:
        return skipped("starts", "No other start was asked for.")
    rivals = [
        _rival(candidate, "auto", candidate.shaped(_start(candidate, shares)))
        for _, shares in zip(range(count), _shares(candidate, seed), strict=False)
    ]
    counted = [r for r in rivals if r.converged or r.gain >= -candidate.tol]
    if not counted:
        return skipped("starts", f"None of {count} other starts converged.")
    best = max(counted, key=lambda rival: rival.gain)
    agreeing = sum(abs(rival.gain) <= candidate.tol for rival in counted)
    message = f"The share of the cost that another start saves. {agreeing} of {count} agree."
    if worse := [rival.cost for rival in counted if rival.gain < -candidate.tol]:
        message += f" There is another local optimum, at a higher cost of {min(worse):.7g}."
    if len(counted) < count:
        message += f" {count - len(counted)} did not converge."
    advice = f"One finds a lower cost, {best.cost:.7g}."
    return judged("starts", max(best.gain, 0.0), candidate.tol, message, advice)


def other_method(candidate: Candidate, first: str | None) -> Line:
    """Whether a method other than `first` comes back to this cost, from a start nearby."""
    problem = candidate.problem
    first = first or as_solver("auto", problem).name
    able = [name for name in ("spectral", "sweep", *SOLVERS) if _can_solve(candidate, name, first)]
    if not able:
        return skipped("methods", f"No method but {first!r} can solve this problem.")
    middle = _start(candidate, dict.fromkeys(candidate.controls, np.asarray(0.5)))
    start = candidate.shaped(0.9 * candidate.flat(candidate.controls) + 0.1 * middle)
    rival = _rival(candidate, able[0], start)
    if not rival.gain >= -candidate.tol:
        ending = f"ends in a worse optimum, {rival.cost:.7g}" if rival.converged else "fails"
        return skipped("methods", f"The method {able[0]!r} {ending}, which proves nothing.")
    message = (
        f"The share of the cost that the method {able[0]!r} saves. Its controls differ by up to "
        f"{rival.distance:.2g}."
    )
    advice = f"It finds a lower cost, {rival.cost:.7g}."
    return judged("methods", max(rival.gain, 0.0), candidate.tol, message, advice)


def _can_solve(candidate: Candidate, name: str, other_than: str) -> bool:
    try:
        method = as_solver(name, candidate.problem)
        method.check(candidate.problem)
    except InputError:
        return False
    return method.name != other_than
