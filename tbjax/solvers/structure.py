"""What can be told of a problem from its formulas, before it is solved."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.interpreters.partial_eval import dce_jaxpr

from tbjax.dynamics.context import Quantity
from tbjax.dynamics.types import is_traced
from tbjax.problem import rollout
from tbjax.problem.problem import Problem
from tbjax.solvers.scale import curvature


def budgets(problem: Problem) -> dict[str, tuple[str, ...]]:
    """The constraints that can be projected onto, each with the controls that it limits.

    They are total integrals, linear in the controls and free of the state, that share no control.
    """
    found: dict[str, tuple[str, ...]] = {}
    for constraint in problem.constraints:
        if constraint.kind == "integral" and (constraint.per == "total" or not problem.space.shape):
            states, controls, bent = _dependence(problem, constraint.quantity)
            taken = {name for names in found.values() for name in names}
            if controls and not states and not bent and taken.isdisjoint(controls):
                found[constraint.name] = controls
    return found


def is_curved(problem: Problem) -> bool:
    """Whether the running cost curves upwards in every free control.

    Under a JAX transformation the values are not known, and a formula that is not linear counts.
    """
    if not is_traced(problem):
        return bool(curvature(problem)[1])
    return len(_dependence(problem, problem.running)[2]) == len(problem.control_shapes)


def _dependence(problem: Problem, quantity: Quantity | None) -> tuple[tuple[str, ...], ...]:
    """The compartments and the free controls that a quantity reads, and those its slope reads."""
    x = eqx.filter_eval_shape(lambda problem: problem.initial, problem)
    field = jax.ShapeDtypeStruct(problem.space.shape, problem.dtype)
    u = dict.fromkeys(problem.control_shapes, field)

    def value(x: Any, u: Any) -> Any:
        levels = rollout.applied(problem, problem.idle, 0, x) | u
        return rollout.measure(problem, quantity, problem.dt, x, levels).sum()

    return *_read(value, x, u), _read(jax.grad(value, 1), x, u)[1]


def _read(function: Callable[..., Any], *given: dict[str, Any]) -> list[tuple[str, ...]]:
    """For each argument, the names whose values the function's result is computed from."""
    jaxpr = jax.make_jaxpr(function)(*given).jaxpr
    used = jax.tree.unflatten(
        jax.tree.structure(given), dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    )
    return [tuple(name for name, read in names.items() if read) for names in used]
