"""The diffusion problem as a first JAX program: edge padding, and all residuals stored."""

from collections.abc import Callable
from types import SimpleNamespace

import jax
import jax.numpy as jnp

from benchmarks.peers.seir import reaction, running_cost

Pair = tuple[jax.Array, ...]
"""The two controls, each `(steps, n, n)`."""


def plain_gradient(r: SimpleNamespace) -> Callable[[Pair], tuple[jax.Array, Pair]]:
    """A function from the controls to the cost and its gradient."""

    def laplacian(field: jax.Array) -> jax.Array:
        edge = jnp.pad(field, 1, mode="edge")
        return edge[:-2, 1:-1] + edge[2:, 1:-1] + edge[1:-1, :-2] + edge[1:-1, 2:] - 4 * field

    def step(x: list[jax.Array], u: Pair) -> tuple[list[jax.Array], jax.Array]:
        rates = zip(x, reaction(r, *x, *u), strict=True)
        after = [field + r.h * (rate + r.alpha * laplacian(field)) for field, rate in rates]
        return after, r.h * running_cost(r, x[1], x[2], *u).sum()

    def cost(u: Pair) -> jax.Array:
        return jax.lax.scan(step, list(jnp.asarray(r.start)), u)[1].sum()

    return jax.jit(jax.value_and_grad(cost))


def plain_sweep(r: SimpleNamespace, tol: float = 1e-6) -> Callable[[], tuple[float, int]]:
    """The NumPy sweep's iteration on that gradient, which gives the cost and the sweeps made."""
    gradient = plain_gradient(r)

    @jax.jit
    def sweep(u: Pair) -> tuple[Pair, jax.Array, jax.Array]:
        cost, slopes = gradient(u)
        parts = zip(u, slopes, (r.eta1, r.eta2), r.highest, strict=True)
        changes = [jnp.clip(v - g / (r.h * eta), 0, top) - v for v, g, eta, top in parts]
        residual = jnp.maximum(*(jnp.abs(change).max() for change in changes))
        return tuple(v + change / 2 for v, change in zip(u, changes, strict=True)), cost, residual

    def solve() -> tuple[float, int]:
        u = (jnp.zeros((r.steps, r.n, r.n)),) * 2
        for sweeps in range(1, 1000):
            u, cost, residual = sweep(u)
            if residual <= tol:
                return float(cost), sweeps
        raise RuntimeError("The plain JAX sweep did not converge.")

    return solve
