"""The curvature by which gradients are divided, so that steps and residuals are in control units.

For a cost of effort η/2·u² it is η times the time and area that a level covers. A unit step is then
the sweep's update, and the residual does not depend on the grid. A cost with no such curvature is
scaled by its largest slope over the width of the bounds, so that the size of the population drops
out too. Neither depends on where a solve starts.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from tbjax.dynamics.types import Controls, Field, Scalar, State, is_traced
from tbjax.problem import rollout
from tbjax.problem.bounds import control_bounds
from tbjax.problem.control import Policy
from tbjax.problem.problem import Problem
from tbjax.solvers import structure


def control_scale(problem: Problem) -> Controls:
    """A positive array for each free control, which broadcasts against its levels."""
    scale, curved = curvature(problem)
    if is_traced(curved):
        return jax.lax.cond(curved, lambda: scale, lambda: _with_slopes(problem, scale))
    return scale if curved else _with_slopes(problem, scale)


@eqx.filter_jit
def curvature(problem: Problem) -> tuple[Controls, Array]:
    """∂²(running cost)/∂u² summed over each level, or 0; and whether every control has some.

    It is taken in the middle of the bounds. If it depends on the state, as a cost for each person
    does, it follows that run. Otherwise it is a profile in time times a profile in space.
    """
    follows = structure.reads(problem, problem.running, 2).states
    scale = (_along_run if follows else _by_profiles)(problem)
    return scale, jnp.all(jnp.stack([(weights > 0).all() for weights in scale.values()]))


def _second_derivative(problem: Problem, name: str, k: Array, x: State) -> Field:
    u = rollout.applied(problem, _halfway(problem), k, x)

    def running(level: Field) -> Scalar:
        return rollout.measure(problem, problem.running, k * problem.dt, x, u | {name: level}).sum()

    return jax.jvp(jax.grad(running), (u[name],), (jnp.ones_like(u[name]),))[1]


def _floored(values: Array) -> Array:
    """Values that are all above 0 if any is, and else 0."""
    peak = values.max()
    curved = jnp.isfinite(values).all() & (peak > 0)
    return jnp.where(curved, jnp.maximum(values, 1e-6 * peak), 0)


def _along_run(problem: Problem) -> Controls:
    def watch(kept: None, k: Array, x: State, u: Controls) -> tuple[None, Controls]:
        return kept, {n: _second_derivative(problem, n, k, x) for n in problem.control_shapes}

    space, seen = problem.space, rollout.run(problem, _halfway(problem), None, watch).seen
    return {
        name: _floored(problem.controls[name].gather(problem.dt * space.area * v[:-1], space))
        for name, v in seen.items()
    }


def _by_profiles(problem: Problem) -> Controls:
    space, x = problem.space, problem.initial
    places = space.total(jnp.ones(space.shape, problem.dtype))
    uneven = any(value.ndim for value in problem.parameters.values())

    def profile(name: str) -> Array:
        in_time = jax.lax.map(
            lambda k: space.total(_second_derivative(problem, name, k, x)) / places,
            jnp.arange(problem.steps, dtype=jnp.int32),
        )
        in_space = jnp.ones((), problem.dtype)
        if uneven:
            relative = _second_derivative(problem, name, jnp.int32(0), x) / in_time[0]
            in_space = jnp.clip(jnp.nan_to_num(relative, nan=1), 1e-4, 1e4)
        return level_measure(problem, name, _floored(in_time), in_space)

    return {name: profile(name) for name in problem.control_shapes}


def level_measure(
    problem: Problem, name: str, in_time: Array | float = 1.0, in_space: Array | float = 1.0
) -> Array:
    """The time times the area that each level of a control covers, with optional weights."""
    control, space = problem.controls[name], problem.space
    rows = control.row(jnp.arange(problem.steps), problem.steps)
    weights = jnp.broadcast_to(problem.dt * in_time, problem.steps)
    duration = jax.ops.segment_sum(weights, rows, control.intervals or problem.steps)
    area = jnp.asarray(space.area * in_space, problem.dtype)
    if control.zones is None:
        area = area.reshape((1, *(area.shape or (1,) * len(space.shape))))
    else:
        area = control.gather(space.inside(jnp.broadcast_to(area, space.shape))[None], space)
        area = jnp.where(area > 0, area, 1)
    return duration.reshape(-1, *(1,) * (area.ndim - 1)) * area


@eqx.filter_jit
def _with_slopes(problem: Problem, scale: Controls) -> Controls:
    """Fill in the scale of each control that has no curvature."""
    low, high = control_bounds(problem)
    shapes = problem.control_shapes
    gradient = jax.grad(problem.cost)(middle_controls(problem))
    measures = {name: level_measure(problem, name) for name in shapes}
    slopes = {}
    for name in shapes:
        width = (high[name] - low[name]).max()
        slope = jnp.abs(gradient[name] / measures[name]).max()
        slope = slope / jnp.where(jnp.isfinite(width) & (width > 0), width, 1)
        slopes[name] = jnp.where(jnp.isfinite(slope), slope, 0)
    steepest = jnp.max(jnp.stack(list(slopes.values())))
    fallback = jnp.where(steepest > 0, steepest, 1)
    return {
        name: jnp.where(
            scale[name] > 0, scale[name], measures[name] * jnp.where(s > 0, s, fallback)
        )
        for name, s in slopes.items()
    }


def middle_controls(problem: Problem) -> Controls:
    """Levels halfway between their bounds, or as near 0 as they may be if a bound is missing."""
    (low, high), shapes = control_bounds(problem), problem.control_shapes
    return {n: jnp.broadcast_to(_middle(low[n], high[n]), shape) for n, shape in shapes.items()}


def _halfway(problem: Problem) -> Policy:
    """`middle_controls` as a policy, which needs no array of levels."""
    return lambda t, x: {
        name: _middle(*control.limits(problem.context(t)))
        for name, control in problem.controls.items()
    }


def _middle(low: Array, high: Array) -> Array:
    bounded = jnp.isfinite(low) & jnp.isfinite(high)
    return jnp.where(bounded, (low + high) / 2, jnp.clip(0.0, low, high))
