"""Any Optax optimiser, projected onto the bounds."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from tbjax.dynamics.types import Controls, Scalar
from tbjax.solvers.base import Info, Solver
from tbjax.solvers.objective import Objective


class ProjectedState(eqx.Module):
    """The controls that were evaluated last, those that are next, and the optimiser's state."""

    controls: Controls
    trial: Controls
    inner: Any


class Projected(Solver):
    """u ← clip(u + update).

    The optimiser sees the cost divided by its largest curvature, so that one learning rate suits
    any grid and any population.
    """

    optimiser: optax.GradientTransformation = eqx.field(static=True)
    name: str = eqx.field(static=True, default="optax")
    max_iterations: ClassVar[int] = 5000

    def init(self, objective: Objective, start: Controls) -> ProjectedState:
        return ProjectedState(start, start, self.optimiser.init(start))

    def step(self, objective: Objective, state: ProjectedState) -> tuple[ProjectedState, Info]:
        controls, unit = state.trial, optax.tree.max(objective.scale)
        cost, gradient = objective.evaluate(controls)
        slope = optax.tree.scale(1 / unit, gradient)
        if _searches(state.inner) is not None:
            slope = jax.tree.map(_unblocked, slope, controls, objective.low, objective.high)

        def value_fn(controls: Controls) -> Scalar:
            return objective.problem.cost(objective.project(controls)) / unit

        updates, inner = optax.with_extra_args_support(self.optimiser).update(
            slope, state.inner, controls, value=cost / unit, grad=slope, value_fn=value_fn
        )
        trial = objective.project(optax.apply_updates(controls, updates))  # pyright: ignore[reportArgumentType]
        inner = jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), inner, state.inner
        )
        residual = objective.residual(controls, gradient)
        searches = _searches(inner)
        evaluations = 1 if searches is None else 1 + searches
        info = Info(cost, residual, residual <= objective.tol, evaluations=evaluations)
        return ProjectedState(controls, trial, inner), info


ADAM = Projected(optax.adam(0.05), "adam")
"""A constant rate: one that decays stalls before the tolerance."""


def _searches(state: Any) -> Any:
    """How many evaluations the optimiser's line search last made, if it has one."""
    return optax.tree.get(state, "num_linesearch_steps")


def _unblocked(slope: jax.Array, u: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """A line search must not expect a gain from a level that its bound holds back."""
    return jnp.where(((u <= low) & (slope > 0)) | ((u >= high) & (slope < 0)), 0, slope)
