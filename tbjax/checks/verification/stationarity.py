"""The conditions of first and second order, for L = cost + Σ multiplier · excess.

The multipliers are fitted here, to the controls alone, so nothing that a solver claims is trusted.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Array

from tbjax.checks.verification.report import Line, judged, skipped
from tbjax.checks.verification.survey import Survey
from tbjax.dynamics.steppers import Adaptive
from tbjax.dynamics.types import Controls, Scalar
from tbjax.problem import rollout
from tbjax.problem.problem import Problem
from tbjax.solvers.objective import objective_of

NEARLY_ACTIVE = 1e-2
"""A limit may have a multiplier if it is slack by less than this share of its size."""
LARGEST_JACOBIAN = 5e7
LANCZOS_STEPS = 30
FLAT = 1e-3
"""A curvature that is smaller than this share of the largest counts as none."""


def excesses(problem: Problem, values: dict[str, Any], sizes: dict[str, Any]) -> dict[str, Any]:
    """By constraint, how far each value is beyond each limit, over the constraint's size."""
    found = {}
    for c in problem.constraints:
        value = values[c.name].ravel()
        sides = [sign * (value - b) for sign, b in ((-1, c.min), (1, c.max)) if b is not None]
        found[c.name] = jnp.concatenate(sides) / sizes[c.name]
    return found


def worst_excess(problem: Problem, run: Survey) -> tuple[float, str]:
    """The largest excess over any limit, and the name of its constraint."""
    found = excesses(problem, run.values, run.sizes)
    return max(((float(np.max(e)), name) for name, e in found.items()), default=(0.0, ""))


def feasibility(problem: Problem, run: Survey, tol: float) -> Line:
    """Whether the constraints hold."""
    if not problem.constraints:
        return skipped("constraints", "There are none.")
    excess, name = worst_excess(problem, run)
    message = "The largest excess over a limit, relative to the size of what it limits."
    return judged("constraints", max(excess, 0.0), tol, message, f"{name!r} does not hold.")


def _lagrangian(controls: Controls, problem: Problem, sizes: Any, weights: Array) -> Scalar:
    """The first weight is that of the cost, and the others those of the excesses."""
    cost, values = rollout.outcome(problem, controls)
    return weights @ jnp.concatenate([cost[None], *excesses(problem, values, sizes).values()])


_gradient = eqx.filter_jit(jax.grad(_lagrangian))


@eqx.filter_jit
def _hessian_times(direction: Controls, controls: Controls, *given: Any) -> Controls:
    return jax.jvp(lambda u: jax.grad(_lagrangian)(u, *given), (controls,), (direction,))[1]


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """Controls as one vector, with their bounds, their scale and the limits that are near."""

    problem: Problem
    controls: Controls
    run: Survey
    tol: float

    def flat(self, tree: Controls) -> np.ndarray:
        """Arrays that broadcast against the controls, as one vector."""
        parts = [np.broadcast_to(tree[n], u.shape).ravel() for n, u in self.controls.items()]
        return np.concatenate(parts, dtype=float)

    def shaped(self, vector: np.ndarray) -> Controls:
        """The inverse of `flat`."""
        ends = np.cumsum([levels.size for levels in self.controls.values()])
        parts = zip(self.controls.items(), np.split(vector, ends[:-1]), strict=True)
        return {n: jnp.asarray(part.reshape(u.shape), u.dtype) for (n, u), part in parts}

    @functools.cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far each level may fall and rise, and its scale."""
        objective, levels = objective_of(self.problem), self.flat(self.controls)
        down, up = self.flat(objective.low) - levels, self.flat(objective.high) - levels
        return down, up, self.flat(objective.scale)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """Which levels are clear of their bounds."""
        return np.minimum(-self.box[0], self.box[1]) > 10 * self.tol

    @functools.cached_property
    def slack(self) -> np.ndarray:
        """How far each value is within each limit, over its size."""
        found = excesses(self.problem, self.run.values, self.run.sizes)
        return -np.concatenate([np.zeros(0), *found.values()])

    @functools.cached_property
    def near(self) -> np.ndarray:
        """The indices of the limits that may have a multiplier."""
        return np.flatnonzero(self.slack < NEARLY_ACTIVE)

    def arguments(self, weights: np.ndarray) -> tuple[Any, ...]:
        """What the Lagrangian takes besides the controls. The weights are of the near limits."""
        full = np.zeros(1 + len(self.slack), self.problem.dtype)
        full[[0, *(1 + self.near)]] = weights
        return self.problem, self.run.sizes, full

    @functools.cached_property
    def gradients(self) -> np.ndarray:
        """The gradient of the cost, and then that of each near limit."""
        units = np.eye(1 + len(self.near))
        return np.stack([self.flat(_gradient(self.controls, *self.arguments(w))) for w in units])

    def steps(self, weights: np.ndarray) -> np.ndarray:
        """clip(u − ∇L / scale) − u."""
        down, up, scale = self.box
        return np.clip(-(weights @ self.gradients) / scale, down, up)

    def residual(self, weights: np.ndarray) -> float:
        """The largest step, or the cost of multipliers on limits that are not reached."""
        idle = weights[1:] * np.maximum(self.slack[self.near], 0) / self.run.size
        return float(np.max([np.abs(self.steps(weights)).max(), idle.max(initial=0)]))

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """1, and then the multipliers that leave the least residual.

        They are a non-negative least-squares fit on the levels that would otherwise move.
        """
        best = np.eye(1, 1 + len(self.near))[0]
        if not len(self.near) or not np.isfinite(self.gradients).all():
            return best
        scaled = (self.gradients / self.box[2]).T
        idle = np.diag(np.maximum(self.slack[self.near], 0) / self.run.size)
        inside = np.minimum(-self.box[0], self.box[1])
        fitted = inside > self.tol**0.5  # an interior-point method stops short of a bound
        for _ in range(30):
            matrix = np.vstack([scaled[fitted, 1:], idle, np.zeros((1, len(idle)))])
            wanted = np.concatenate([-scaled[fitted, 0], np.zeros(len(idle) + 1)])
            lengths = np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
            found = scipy.optimize.nnls(matrix / lengths, wanted, maxiter=100 * len(idle))[0]
            weights = np.concatenate([[1], found / lengths])
            best = min(best, weights, key=self.residual)
            moving = np.abs(self.steps(weights))
            joining = ~fitted & (moving > max(self.tol / 10, moving[~fitted].max(initial=0) / 2))
            if not joining.any():
                break
            fitted = fitted | joining
        return best

    def hessian_times(self, direction: np.ndarray) -> np.ndarray:
        """∇²L · direction. Diffrax has no forward mode of a gradient, so there it is a difference."""
        given = self.arguments(self.weights)
        if not isinstance(self.problem.stepper, Adaptive):
            return self.flat(_hessian_times(self.shaped(direction), self.controls, *given))
        length = self.problem.stepper.tolerance ** (1 / 3) / np.abs(direction).max()
        ends = (self.shaped(self.flat(self.controls) + s * direction) for s in (length, -length))
        ahead, behind = (self.flat(_gradient(end, *given)) for end in ends)
        return (ahead - behind) / (2 * length)


def optimality(candidate: Candidate) -> list[Line]:
    """The lines of the residual and of the curvature."""
    count = len(candidate.near)
    if count * max(count, len(candidate.free)) > LARGEST_JACOBIAN:
        reason = f"{count:,} limits are nearly reached: too many to fit their multipliers."
        return [skipped("residual", reason), skipped("curvature", reason)]
    message = "The most that Pontryagin's conditions would still move any level"
    message += ", with the multipliers that fit best." if count else "."
    if candidate.problem.noise:
        message += " It is for the seed's own paths."
    advice = "The controls are not stationary: allow more iterations, or a tighter tolerance."
    residual = candidate.residual(candidate.weights)
    return [judged("residual", residual, candidate.tol, message, advice), _curvature(candidate)]


def _curvature(candidate: Candidate) -> Line:
    """The least eigenvalue of the scaled Hessian, along the directions that no limit blocks."""
    free, root = candidate.free, np.sqrt(candidate.box[2][candidate.free])
    if not np.isfinite(candidate.gradients).all():
        return skipped("curvature", "The gradient is not finite.")
    active = 1 + np.flatnonzero(candidate.slack[candidate.near] < 10 * candidate.tol)
    blocked = np.zeros((len(root), 0))
    if len(active) and len(root):
        blocked = scipy.linalg.orth((candidate.gradients[active][:, free] / root).T)
    if not (directions := len(root) - blocked.shape[1]):
        return skipped("curvature", "Bounds and constraints hold every level, so none is free.")

    def allowed(vector: np.ndarray) -> np.ndarray:
        return vector - blocked @ (blocked.T @ vector)

    def times(vector: np.ndarray) -> np.ndarray:
        full = np.zeros(len(free))
        full[free] = vector / root
        return candidate.hessian_times(full)[free] / root

    first = np.random.default_rng(0).normal(size=len(root))
    values = _ritz_values(times, allowed, first, min(directions, LANCZOS_STEPS))
    if not np.isfinite(values).all():
        return skipped("curvature", "The cost has no finite second derivative here.")
    limit = -FLAT * max(np.abs(values).max(), FLAT)
    message = f"The least curvature found along {directions:,} free directions."
    if limit <= values[0] <= -limit:
        message += " It is nearly flat, as on a singular arc: other controls cost almost the same."
    advice = "The cost falls along one of them, so this is no minimum. Solve from another start."
    return judged("curvature", values[0], limit, message, advice)


def _ritz_values(
    times: Callable[[np.ndarray], np.ndarray],
    allowed: Callable[[np.ndarray], np.ndarray],
    vector: np.ndarray,
    count: int,
) -> np.ndarray:
    """Lanczos's estimates of the eigenvalues, in order. None is below the least true one."""
    vector, before = allowed(vector), 0.0
    vector /= np.linalg.norm(vector)
    diagonal, beside = [], [0.0]
    for _ in range(count):
        image = times(vector) - beside[-1] * before
        diagonal.append(vector @ image)
        image = allowed(image - diagonal[-1] * vector)
        beside.append(float(np.linalg.norm(image)))
        if not beside[-1] > 1e-6 * np.abs(diagonal).max():
            break
        vector, before = image / beside[-1], vector
    if not np.isfinite(beside).all():
        return np.array([np.nan])
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
