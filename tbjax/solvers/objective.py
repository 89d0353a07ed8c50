"""A problem as a solver sees it: a cost, a box, a scale, and one measure of optimality."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from tbjax.dynamics.model import add
from tbjax.dynamics.types import Controls, Scalar
from tbjax.problem.bounds import control_bounds
from tbjax.problem.memory import for_repeated_use
from tbjax.problem.problem import Problem
from tbjax.problem.samples import sample_count
from tbjax.solvers.limits import Limits, limits_of
from tbjax.solvers.scale import control_scale

OUT_OF_PROPORTION = 1e4


class Objective(eqx.Module):
    """`low`, `high` and `scale` broadcast against the controls. `limits` are the constraints."""

    problem: Problem
    low: Controls
    high: Controls
    scale: Controls
    tol: Scalar
    limits: Limits | None = None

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

        def step(u: Array, g: Array, scale: Array, low: Array, high: Array) -> Array:
            return jnp.clip(-g / scale, low - u, high - u)  # a huge u must not swallow its step

        steps = jax.tree.map(step, controls, gradient, self.scale, self.low, self.high)
        return self.length(steps, controls)

    def length(self, steps: Controls, controls: Controls) -> Scalar:
        """The largest step from some controls, in their `units`."""
        units = self.units(controls)
        return jnp.stack([_largest(step) / units[name] for name, step in steps.items()]).max()

    def units(self, controls: Controls) -> dict[str, Scalar]:
        """What each control's residual counts in: 1, unless its range is far from that.

        A tolerance would otherwise let a tiny rate be anything, and ask for too many digits of a
        number of doses.
        """

        def unit(u: Array, low: Array, high: Array) -> Scalar:
            width = (high - low).max()
            return jax.lax.cond(
                jnp.isfinite(width) & (width > 1e3),
                lambda: jnp.maximum(1, jnp.abs(u).max() / 1e3),
                lambda: jnp.where(width > 0, jnp.minimum(1, 100 * width), 1),
            )

        return jax.tree.map(unit, controls, self.low, self.high)

    def spans(self, cost: Scalar) -> Controls:
        """How far each level may be expected to move: across its bounds, if it could pay to."""
        shapes = self.problem.control_shapes

        def span(name: str) -> jax.Array:
            width = self.high[name] - self.low[name]
            stiffness = jnp.broadcast_to(self.scale[name], shapes[name]).sum()
            affordable = jnp.maximum(1, 10 * jnp.sqrt(jnp.abs(cost) / stiffness))
            return jnp.minimum(jnp.where(width > 0, width, 1), affordable)

        return {name: span(name) for name in shapes}

    def worth(self, spans: Controls) -> Scalar:
        """About how much the cost changes when every level moves by its span."""
        shapes = self.problem.control_shapes
        return add(jnp.broadcast_to(self.scale[n] * spans[n] ** 2, shapes[n]).sum() for n in shapes)

    def hopeless(
        self, controls: Controls, slope: Controls, cost: Scalar, owed: Scalar, worth: Scalar
    ) -> Bool[Array, ""]:
        """Whether no controls nearby can meet the limits, by weak duality.

        `owed` is Σ multiplier · excess, and `slope` the Lagrangian's gradient. To first order, any
        controls that met the limits would cost `owed` more, less what that slope can still gain
        within the bounds. The limits are hopeless when that is out of all proportion to the cost.
        """

        def gain(u: Array, g: Array, low: Array, high: Array) -> Scalar:
            room = jnp.where(g > 0, u - low, high - u)
            return (jnp.abs(g) * jnp.where(jnp.isfinite(room), room, 1 + jnp.abs(u))).sum()

        gains = jax.tree.map(gain, controls, slope, self.low, self.high)
        return owed - add(gains.values()) > OUT_OF_PROPORTION * (worth + jnp.abs(cost))


def objective_of(problem: Problem, tol: float | None = None) -> Objective:
    """The objective of a problem. The default tolerance follows its precision and its noise."""
    default = 1e-6 if problem.dtype == jnp.float64 else 1e-4
    if problem.noise is not None:
        # A path that touches zero puts a kink in the mean, where the residual cannot vanish. This
        # is above such kinks, and well below the error that sampling leaves in the controls.
        default = max(default, 0.02 / problem.noise.paths**0.5)
    low, high = _bounds(problem)
    tolerance = jnp.asarray(default if tol is None else tol, problem.dtype)
    limits = limits_of(problem) if problem.constraints else None
    return Objective(problem, low, high, control_scale(problem), tolerance, limits)


_bounds = eqx.filter_jit(control_bounds)


def gradient_work(problem: Problem) -> float:
    """The cell-steps of one gradient. A step's overhead counts as 100 cells."""
    return problem.steps * (problem.space.size * sample_count(problem) + 100)


def distance(a: Any, b: Any) -> Scalar:
    """The largest difference between two pytrees. It is NaN or infinite if any difference is."""
    return jnp.stack([_largest(gap) for gap in jax.tree.leaves(difference(a, b))]).max()


def _largest(values: Array) -> Scalar:
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)).max()  # XLA's max may drop a NaN


def inner(a: Any, b: Any) -> Scalar:
    """The sum of the products of two pytrees."""
    return add(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), a, b)))


def difference(a: Any, b: Any) -> Any:
    """a − b."""
    return jax.tree.map(jnp.subtract, a, b)
