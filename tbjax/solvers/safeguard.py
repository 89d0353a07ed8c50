"""A non-monotone line search that spends one evaluation a step.

A trial is accepted if it improves enough on the worst of the last few costs. If not, the next trial
is a fraction of the way to it. The cost may so rise now and then, which spectral steps need.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tbjax.dynamics.types import Scalar

MEMORY = 10
SUFFICIENT_DECREASE = 1e-4


class Safeguard(eqx.Module):
    """The accepted costs, newest first, and the fraction of the full step to try next."""

    recent: Float[Array, " memory"]
    fraction: Scalar

    @classmethod
    def start(cls, dtype: Any) -> "Safeguard":
        """Before any evaluation. The first trial is always accepted."""
        return cls(jnp.full(MEMORY, -jnp.inf, dtype), jnp.ones((), dtype))

    @property
    def cost(self) -> Scalar:
        """The last accepted cost."""
        return self.recent[0]

    @property
    def first(self) -> Bool[Array, ""]:
        """Whether nothing has been evaluated yet."""
        return jnp.isneginf(self.recent).all()

    @property
    def stalled(self) -> Bool[Array, ""]:
        """Whether the step has shrunk to nothing."""
        return self.fraction < jnp.finfo(self.fraction.dtype).eps

    def accepts(self, cost: Scalar, slope: Scalar) -> Bool[Array, ""]:
        """Whether to move to a trial, for which the gradient predicted the change `slope`."""
        worst = self.recent.max()
        rounding = 16 * jnp.finfo(cost.dtype).eps * jnp.abs(worst)
        enough = cost <= worst + SUFFICIENT_DECREASE * slope + rounding
        return self.first | (jnp.isfinite(cost) & enough)

    def after(self, accepted: Bool[Array, ""], cost: Scalar, slope: Scalar) -> "Safeguard":
        """Remember an accepted cost, or shorten the step to the minimum of a fitted parabola."""
        parabola = -slope / (2 * (cost - self.cost - slope))
        shorter = self.fraction * jnp.clip(jnp.nan_to_num(parabola), 0.1, 0.5)
        recent = jnp.concatenate([cost[None], self.recent[:-1]])
        return Safeguard(jnp.where(accepted, recent, self.recent), jnp.where(accepted, 1, shorter))


def part_way(start: Any, end: Any, fraction: Scalar) -> Any:
    """A point between two others, which rounding never takes beyond either."""

    def between(a: Array, b: Array) -> Array:
        return jnp.where(fraction == 1, b, a + fraction * (b - a))

    return jax.tree.map(between, start, end)
