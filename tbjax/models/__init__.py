"""The published systems: their flows, their hand-derived adjoints, and their scenario files."""

from tbjax.models import seir
from tbjax.models.system import System

SYSTEMS: dict[str, System] = {
    "seir": seir.SYSTEM,
}
"""What `[model] name` may be."""
