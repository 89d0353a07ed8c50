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

from tbjax.dynamics.types import Controls, Field, Scalar, is_traced
from tbjax.problem import rollout
from tbjax.problem.bounds import control_bounds
from tbjax.problem.problem import Problem


def control_scale(problem: Problem) -> Controls:
    """A positive array for each free control, which broadcasts against its levels."""
    scale, curved = curvature(problem)
    if is_traced(curved):
        return jax.lax.cond(curved, lambda: scale, lambda: _with_slopes(problem, scale))
    return scale if curved else _with_slopes(problem, scale)


@eqx.filter_jit
def curvature(problem: Problem) -> tuple[Controls, Array]:
    """∂²(running cost)/∂u² summed over each level, or 0; and whether every control has some.

    It is taken at the initial state and the middle of the bounds, as a profile in time times a
    profile in space.
    """
    space, x = problem.space, problem.initial
    places = space.total(jnp.ones(space.shape, problem.dtype))
    uneven = any(value.ndim for value in problem.parameters.values())

    def second_derivative(name: str, k: Array) -> Field:
        p = problem.context(k * problem.dt)
        middles = {n: _middle(*control.limits(p)) for n, control in problem.controls.items()}
        u = rollout.applied(problem, lambda t, x: middles, k, x)

        def running(level: Field) -> Scalar:
            return rollout.measure(problem, problem.running, p.t, x, u | {name: level}).sum()

        return jax.jvp(jax.grad(running), (u[name],), (jnp.ones_like(u[name]),))[1]

    scale = {}
    for name in problem.control_shapes:
        in_time = jax.lax.map(
            lambda k, name=name: space.total(second_derivative(name, k)) / places,
            jnp.arange(problem.steps, dtype=jnp.int32),
        )
        peak = in_time.max()
        curved = jnp.isfinite(in_time).all() & (peak > 0)
        in_space = jnp.ones((), problem.dtype)
        if uneven:
            relative = second_derivative(name, jnp.int32(0)) / in_time[0]
            in_space = jnp.clip(jnp.nan_to_num(relative, nan=1), 1e-2, 1e2)
        weights = level_measure(problem, name, jnp.maximum(in_time, 1e-6 * peak), in_space)
        scale[name] = jnp.where(curved, weights, 0)
    return scale, jnp.all(jnp.stack([(weights > 0).all() for weights in scale.values()]))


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


def _middle(low: Array, high: Array) -> Array:
    bounded = jnp.isfinite(low) & jnp.isfinite(high)
    return jnp.where(bounded, (low + high) / 2, jnp.clip(0.0, low, high))
