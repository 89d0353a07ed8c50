"""`verify`: how far a solution can be trusted, one check to a line."""

import math
from collections.abc import Mapping

import numpy as np

from tbjax.checks.verification import refinement, rivals, stationarity
from tbjax.checks.verification.report import Line, Verification, skipped
from tbjax.checks.verification.survey import Survey, conservation, positivity, survey
from tbjax.dynamics.types import Controls
from tbjax.errors import InputError
from tbjax.problem import memory
from tbjax.problem.control import Policy
from tbjax.problem.problem import Problem
from tbjax.problem.validation import check_controls
from tbjax.solvers.solution import Solution

__all__ = ["Line", "Verification", "check_options", "verify"]

CONTROL_COPIES = 24
"""How many sets of controls the checks and their solves hold at once."""


def verify(
    problem: Problem,
    solution: Solution | Controls | Policy,
    *,
    tol: float | None = None,
    accuracy: float = 0.02,
    starts: int = 4,
    seed: int = 0,
) -> Verification:
    """Check a solution, or bare controls, against the problem. Read `passed`, or print it.

    Args:
        tol: The limit of the residual, of a constraint's excess, and of the share of the cost that
            another solve may save. By default 1e-5, and 1e-3 in float32.
        accuracy: The share by which the cost may change when the step or the cell is halved.
        starts: How many other starts to solve from.
        seed: Fixes the random ones among them.
    """
    check_options(tol, accuracy, starts, seed)
    tol = tol or (1e-5 if problem.dtype == np.float64 else 1e-3)
    solved = solution if isinstance(solution, Solution) else None
    plan = check_controls(problem, solution.plan if isinstance(solution, Solution) else solution)
    needed = 2 * memory.gradient_bytes(problem) + CONTROL_COPIES * memory.control_bytes(problem)
    memory.require_room(problem, needed, "The verification")

    run = survey(problem, plan)
    # Shorter steps and smaller cells would draw other noise, which would drown the comparison.
    calm = problem.replace(noise=None) if problem.noise else problem
    calm_run, aside = (survey(calm, plan), " without noise") if problem.noise else (run, "")
    lines = [
        *_optimality(problem, plan, run, solved, tol, starts, seed),
        refinement.in_time(calm, plan, calm_run, accuracy, aside),
        refinement.in_space(calm, plan, calm_run, accuracy, aside),
        stationarity.feasibility(problem, run, tol),
        conservation(calm, calm_run, aside),
        positivity(problem, run),
    ]
    return Verification(float(run.cost), tuple(lines))


def check_options(tol: float | None, accuracy: float, starts: int, seed: int) -> None:
    """Refuse options of `verify` that make no sense, before any work is done."""
    for name, value in (("tolerance", tol), ("accuracy", accuracy)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"The {name} must be a number above 0, not {value}.")
    for name, count in (("number of starts", starts), ("seed", seed)):
        if not isinstance(count, int) or count < 0:
            raise InputError(f"The {name} must be a whole number of at least 0, not {count}.")


def _optimality(
    problem: Problem,
    plan: Controls | Policy,
    run: Survey,
    solved: Solution | None,
    tol: float,
    starts: int,
    seed: int,
) -> list[Line]:
    if not isinstance(plan, Mapping):
        reason = "The check is for levels that are fixed in advance, and this is a feedback policy."
    elif not plan:
        reason = "No control is free."
    elif not np.isfinite(run.cost):
        reason = "The cost is not finite."
    else:
        candidate = stationarity.Candidate(problem, dict(plan), run, tol)
        return [
            *stationarity.optimality(candidate),
            rivals.other_starts(candidate, starts, seed),
            rivals.other_method(candidate, solved and solved.solver),
        ]
    lines = [skipped(name, reason) for name in ("residual", "curvature", "starts", "methods")]
    if solved is not None and not solved.converged:
        lines[0] = Line(
            "residual", float(solved.residual), float(solved.tol), "fail", solved.message
        )
    return lines
