"""The posterior, by NumPyro's No-U-Turn sampler, in coordinates that the best fit makes round."""

from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tbjax.analysis.calibration.best import Mode, examine
from tbjax.analysis.calibration.evidence import Evidence
from tbjax.analysis.calibration.history import History, Past, Point
from tbjax.dynamics.types import Scalar
from tbjax.errors import require

CHAINS, CANDIDATES = 4, 32
LARGEST_R_HAT = 1.1


class Sampling(NamedTuple):
    """How far the draws can be trusted.

    Attributes:
        draws: Of all chains together, after the warm-up.
        r_hat: The largest split R̂ of any parameter.
        effective: The smallest effective number of draws of any parameter.
        divergences: The draws whose trajectory broke off.
    """

    draws: int
    r_hat: float
    effective: float
    divergences: int

    @property
    def converged(self) -> bool:
        """Whether the chains agree."""
        return self.r_hat <= LARGEST_R_HAT


class Posterior(NamedTuple):
    """The draws, chain after chain, and the past that each of them tells."""

    z: Float[np.ndarray, "draws parameters"]
    pasts: Past
    sampling: Sampling


def sampler() -> ModuleType:
    """NumPyro, or an error that names its extra."""
    return require("numpyro", "fit", "Sampling the posterior")


def posterior(history: History, evidence: Evidence, mode: Mode, draws: int, seed: int) -> Posterior:
    """At least `draws` draws. The errors' correlation and scale are summed out."""
    diagnostics = sampler().diagnostics
    root = np.linalg.cholesky(mode.covariance)
    # A normal draw may fall off a curved ridge, so the chains start from the best of several.
    starts = np.random.default_rng(seed).standard_normal((CANDIDATES, len(mode.z)))
    heights = [
        examine(history, evidence, mode.z + root @ w, mode.errors).log_density for w in starts
    ]
    order = np.argsort(heights)[::-1][:CHAINS]
    starts = np.where(np.isfinite(heights)[order, None], starts[order], 0)
    keys = jax.random.split(jax.random.key(seed), CHAINS)
    length = -(-draws // CHAINS)
    z, pasts, diverged = jax.device_get(
        _chains(history, evidence, mode.z, root, starts, keys, length)
    )
    with np.errstate(all="ignore"):  # a chain that never moved has no variance
        r_hat, effective = diagnostics.split_gelman_rubin(z), diagnostics.effective_sample_size(z)
    sampling = Sampling(
        CHAINS * length, float(r_hat.max()), float(np.abs(effective).min()), int(diverged.sum())
    )
    z, pasts = jax.tree.map(np.concatenate, (z, pasts))
    return Posterior(z, pasts, sampling)


@eqx.filter_jit
def _chains(
    history: History,
    evidence: Evidence,
    centre: Any,
    root: Any,
    starts: Any,
    keys: PRNGKeyArray,
    length: int,
) -> tuple[Array, Past, Array]:
    warm_up = max(length // 2, 100)

    @jax.jit
    def potential(w: Point) -> Scalar:
        z = centre + root @ w
        past = history(z)
        weights = evidence.log_weights(evidence.residuals(past.rates))
        return jnp.where(past.valid, z @ z / 2 - jax.nn.logsumexp(weights, (1, 2)).sum(), jnp.inf)

    def chain(key: PRNGKeyArray, start: Point) -> tuple[Array, Past, Array]:
        kernel = sampler().infer.NUTS(
            potential_fn=potential,
            step_size=0.2,
            adapt_mass_matrix=False,
            target_accept_prob=0.85,
            max_tree_depth=7,
            forward_mode_differentiation=True,
        )

        def draw(state: Any, _: None) -> tuple[Any, tuple[Array, Past, Array]]:
            state = kernel.sample(state, (), {})
            z = centre + root @ state.z
            return state, (z, history(z), state.diverging)

        first = kernel.init(key, warm_up, start, (), {})
        drawn = jax.lax.scan(draw, first, length=warm_up + length)[1]
        return jax.tree.map(lambda part: part[warm_up:], drawn)

    return jax.vmap(chain)(keys, starts)
