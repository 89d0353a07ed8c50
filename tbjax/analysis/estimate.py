"""The cost of a plan, with the error that comes from sampling its noise."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from tbjax.dynamics.types import Controls, Scalar
from tbjax.problem import rollout, samples
from tbjax.problem.control import Policy
from tbjax.problem.problem import Problem

BATCHES = 20


class Estimate(NamedTuple):
    """A cost and its standard error, which is None without noise."""

    cost: Scalar
    standard_error: Scalar | None


def on_fresh_paths(problem: Problem, paths: int | None = None) -> Problem:
    """The problem on noise that no solver has seen. A plan flatters the paths it was fitted to."""
    if problem.noise is None:
        return problem
    return problem.replace(noise=problem.noise.fresh(paths=paths))


@eqx.filter_jit
def estimate(problem: Problem, plan: Controls | Policy) -> Estimate:
    """The cost on the problem's own paths."""
    return from_costs(problem, rollout.sample_outcomes(problem, plan).cost)


def from_costs(problem: Problem, costs: Float[Array, "*samples"]) -> Estimate:
    """The same from each sample's cost. A risk's error is that of its value over batches."""
    cost = samples.risk(problem, costs)
    if problem.noise is None:
        return Estimate(cost, None)
    paths = problem.noise.paths
    count = paths if problem.risk is None else min(BATCHES, paths)
    batches = costs.reshape(-1, paths)[:, : paths - paths % count].reshape(
        -1, count, paths // count
    )
    values = eqx.filter_vmap(lambda batch: samples.risk(problem, batch.ravel()), in_axes=1)(batches)
    return Estimate(cost, jnp.std(values, ddof=1) / count**0.5)
