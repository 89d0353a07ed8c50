"""Which method a name stands for, and which one `auto` picks."""

from collections.abc import Callable

import optax

from tbjax.errors import check_names
from tbjax.problem.problem import Problem
from tbjax.solvers.base import Solver
from tbjax.solvers.projected import ADAM, Projected
from tbjax.solvers.spectral import Spectral
from tbjax.solvers.sweep import Sweep

SOLVERS: dict[str, Callable[[Problem], Solver]] = {
    "auto": lambda problem: Spectral(),
    "spectral": lambda problem: Spectral(),
    "adam": lambda problem: ADAM,
    "sweep": lambda problem: Sweep("exact" if "exact" in problem.fitting_adjoints else None),
}


def as_solver(solver: str | Solver | optax.GradientTransformation, problem: Problem) -> Solver:
    """The method that a name or an Optax optimiser stands for."""
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, optax.GradientTransformation):
        return Projected(solver)
    check_names([solver], SOLVERS, "solver")
    return SOLVERS[solver](problem)
