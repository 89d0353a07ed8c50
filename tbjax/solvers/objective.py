"""A problem as a solver sees it: a cost, a box, a scale, and one measure of optimality."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from tbjax.dynamics.model import add
from tbjax.dynamics.types import Controls, Scalar
from tbjax.problem.bounds import control_bounds
from tbjax.problem.memory import for_repeated_use
from tbjax.problem.problem import Problem
from tbjax.solvers.scale import control_scale


class Objective(eqx.Module):
    """`low`, `high` and `scale` broadcast against the controls."""

    problem: Problem
    low: Controls
    high: Controls
    scale: Controls
    tol: Scalar

    def evaluate(self, controls: Controls) -> tuple[Scalar, Controls]:
        """The cost and its gradient."""
        return jax.value_and_grad(for_repeated_use(self.problem).cost)(controls)

    def project(self, controls: Controls) -> Controls:
        """The nearest controls within the bounds."""
        return jax.tree.map(jnp.clip, controls, self.low, self.high)

    def descend(self, controls: Controls, gradient: Controls) -> Controls:
        """A unit projected step. For a quadratic cost of effort, this is the control law."""
        return self.project(jax.tree.map(lambda u, g, s: u - g / s, controls, gradient, self.scale))

    def residual(self, controls: Controls, gradient: Controls) -> Scalar:
        """max|clip(u − gradient / scale) − u|, which is 0 exactly at a Pontryagin point."""
        return distance(self.descend(controls, gradient), controls)


def objective_of(problem: Problem, tol: float | None = None) -> Objective:
    """The objective of a problem. The default tolerance follows its precision and its noise."""
    default = 1e-6 if problem.dtype == jnp.float64 else 1e-4
    if problem.noise is not None:
        # A path that touches zero puts a kink in the mean, where the residual cannot vanish. This
        # is above such kinks, and well below the error that sampling leaves in the controls.
        default = max(default, 0.02 / problem.noise.paths**0.5)
    low, high = _bounds(problem)
    tolerance = jnp.asarray(default if tol is None else tol, problem.dtype)
    return Objective(problem, low, high, control_scale(problem), tolerance)


_bounds = eqx.filter_jit(control_bounds)


def distance(a: Any, b: Any) -> Scalar:
    """The largest difference between two pytrees. It is NaN or infinite if any difference is."""

    def largest(a: jax.Array, b: jax.Array) -> Scalar:
        gap = jnp.abs(a - b)
        return jnp.where(jnp.isnan(gap), jnp.inf, gap).max()  # XLA's max may drop a NaN

    return jnp.max(jnp.stack(jax.tree.leaves(jax.tree.map(largest, a, b))))


def inner(a: Any, b: Any) -> Scalar:
    """The sum of the products of two pytrees."""
    return add(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), a, b)))


def difference(a: Any, b: Any) -> Any:
    """a − b."""
    return jax.tree.map(jnp.subtract, a, b)
