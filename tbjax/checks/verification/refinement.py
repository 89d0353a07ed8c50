"""The same plan on shorter steps and on smaller cells.

The plan is not optimised again. At an optimum the cost is stationary in the controls, so to first
order the optimum's cost changes just as the plan's does.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tbjax.checks.verification.report import Line, judged, skipped
from tbjax.checks.verification.survey import Survey, survey
from tbjax.dynamics.spaces import Grid
from tbjax.dynamics.types import Controls
from tbjax.errors import InputError
from tbjax.problem import rollout
from tbjax.problem.control import Control, Policy
from tbjax.problem.problem import Problem


def in_time(
    problem: Problem, plan: Controls | Policy, run: Survey, limit: float, aside: str
) -> Line:
    """The change when every step is halved."""
    if problem.step is not None and not _reads_the_step_length(problem):
        return skipped("time step", "The bare step does not read p.dt, so it has no shorter form.")
    try:
        finer = survey(*shorter_steps(problem, plan, 2))
    except InputError as error:
        return skipped("time step", str(error))
    change, what = _change(run, finer)
    message = f"With {2 * problem.steps:,} steps{aside}, {what}."
    advice = "Raise time.steps, or use a method of higher order."
    return judged("time step", change, limit, message, advice)


def in_space(
    problem: Problem, plan: Controls | Policy, run: Survey, limit: float, aside: str
) -> Line:
    """The change when every cell is halved along each axis."""
    grid = problem.space
    if not isinstance(grid, Grid):
        return skipped("grid", "The space is not a grid, so it has no cells to divide.")
    if not isinstance(plan, Mapping):
        return skipped("grid", "A policy is made for one grid, and cannot be run on another.")
    fine = _finer_grid(grid)
    fastest = max(map(float, jax.tree.leaves(grid.rates)), default=0.0) * np.max(fine.leaving)
    factor = max(1, math.ceil(float(problem.dt) * fastest / problem.stepper.travel_limit))
    try:
        if factor > 1:  # both grids take the steps that the finer needs, so only the cells differ
            problem, plan = shorter_steps(problem, plan, factor)
            run = survey(problem, plan)
        finer = survey(*smaller_cells(problem, plan))
    except InputError as error:
        return skipped("grid", str(error))
    except (TypeError, ValueError) as error:
        return skipped(
            "grid",
            f"The problem does not run on another grid ({str(error).splitlines()[0]}). Pass each "
            "array of values by place as a parameter.",
        )
    change, what = _change(run, finer)
    message = f"On {'×'.join(map(str, fine.shape))} cells{aside}, {what}."
    return judged("grid", change, limit, message, "Use more cells of a smaller space.spacing.")


def shorter_steps(problem: Problem, plan: Any, factor: int) -> tuple[Problem, Any]:
    """The problem with each step cut into `factor`, and the plan that does the same in it."""
    controls, steps = {}, problem.steps
    if isinstance(plan, Mapping):
        plan = dict(plan)
        for name in plan:
            control = problem.controls[name]
            if steps % (control.intervals or steps):  # uneven intervals would move their borders
                plan[name] = plan[name][control.row(np.arange(steps), steps)]
            controls[name] = _changed(control, intervals=len(plan[name]))
    return problem.replace(steps=factor * steps, controls=controls), plan


def smaller_cells(problem: Problem, plan: Controls) -> tuple[Problem, Controls]:
    """The problem on a grid of the same extent and half the spacing, and the same plan in it.

    A value for each place holds in all parts of its cell. The parts of a cell form a zone, so the
    levels of the controls need no copy.
    """
    grid = problem.space
    assert isinstance(grid, Grid)
    axes = len(grid.shape)

    def divided(leaf: Any, leading: int = 0) -> Any:
        by_place = eqx.is_array(leaf) and leaf.shape[leading:][-axes:] == grid.shape
        return _repeated(leaf, axes) if by_place else leaf

    cells = np.arange(grid.size).reshape(grid.shape)
    unzoned = {n: problem.controls[n] for n in plan if problem.controls[n].zones is None}
    zoned = problem.replace(controls={n: _changed(c, zones=cells) for n, c in unzoned.items()})
    finer = jax.tree.map(divided, zoned).replace(
        space=_finer_grid(grid),
        ensemble={name: divided(values, 1) for name, values in problem.ensemble.items()},
    )
    return finer, {name: levels.reshape(len(levels), -1) for name, levels in plan.items()}


def _changed(control: Control, **changes: Any) -> Control:
    given = {"fixed": control.fixed, "intervals": control.intervals, "zones": control.zones}
    return Control(control.min, control.max, **given | changes)


def _repeated(values: Any, axes: int) -> jax.Array:
    values = np.asarray(values)
    for axis in range(-axes, 0):
        values = values.repeat(2, axis)
    return jnp.asarray(values)


def _finer_grid(grid: Grid) -> Grid:
    mask = None if grid.mask is None else _repeated(grid.mask, len(grid.shape))
    shape, spacing = [2 * n for n in grid.shape], [side / 2 for side in grid.spacing]
    return Grid(shape, spacing, grid.diffusion, mask, grid.origin)


def _reads_the_step_length(problem: Problem) -> bool:
    """Whether any operation of the bare step takes `p.dt`."""

    def step(dt: jax.Array) -> Any:
        assert problem.step is not None
        p, x = dataclasses.replace(problem.context(0.0), dt=dt), problem.initial
        return problem.step(p.t, x, rollout.applied(problem, problem.idle, 0, x), p)

    jaxpr = jax.make_jaxpr(step)(problem.dt).jaxpr
    return any(given is jaxpr.invars[0] for equation in jaxpr.eqns for given in equation.invars)


def _change(coarse: Survey, fine: Survey) -> tuple[float, str]:
    """The largest relative change of the cost or of a constraint's value, also in words."""
    change = float(abs(fine.cost - coarse.cost) / coarse.size)
    words = f"the cost goes from {coarse.cost:.7g} to {fine.cost:.7g}"
    for name, size in coarse.sizes.items():
        before, after = (
            np.array([v.min(), v.max()]) for v in (coarse.values[name], fine.values[name])
        )
        moved = float(np.abs(after - before).max() / size)
        words += f", and the constraint {name!r} moves by {moved:.2g} of its size"
        change = float(np.maximum(change, moved))
    return change, words
