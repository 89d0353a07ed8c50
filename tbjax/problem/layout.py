"""How one problem's arrays are divided between devices."""

from typing import TypeVar

import equinox as eqx
import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")


class Layout(eqx.Module):
    """A mesh whose one axis, "samples" or "space", says what is divided. By default nothing is.

    Only the sample index and the state are pinned to devices. XLA divides all that follows from
    them, and exchanges the borders of a grid.
    """

    mesh: Mesh | None = eqx.field(static=True, default=None)

    def split_samples(self, tree: T) -> T:
        """Divide the first axis, if samples are divided."""
        return self._split(tree, "samples")

    def split_space(self, tree: T, axis: int = 0) -> T:
        """Divide `axis`, which runs over rows or regions, if space is divided."""
        return self._split(tree, *[None] * axis, "space")

    def _split(self, tree: T, *axes: str | None) -> T:
        if self.mesh is None or axes[-1] not in self.mesh.axis_names:
            return tree
        return jax.lax.with_sharding_constraint(
            tree, NamedSharding(self.mesh, PartitionSpec(*axes))
        )
