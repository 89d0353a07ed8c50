"""The names of the arrays that every layer passes around."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Scalar: TypeAlias = Float[Array, ""]
Field: TypeAlias = Float[Array, "*space"]
"""One value for each place."""

State: TypeAlias = dict[str, Field]
"""A field for each compartment."""

Controls: TypeAlias = dict[str, Float[Array, "..."]]
"""An array for each control: a field within one step, or `(intervals, *places)` for a whole run."""

Contacts: TypeAlias = Callable[[Field], Field]
"""A space's contact sum: how much of a field each place meets."""


def as_float(value: ArrayLike | Any) -> Float[Array, "..."]:
    """An array of the default precision, never weakly typed, so that no value ever retraces."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def is_traced(*trees: Any) -> bool:
    """Whether the values of `trees` are unknown, because a JAX transformation is tracing."""
    leaves = [*jax.tree.leaves(trees), jnp.negative(0)]  # under `jit` even this is a tracer
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)  # pyright: ignore[reportAttributeAccessIssue]
