"""The published systems: their flows, their hand-derived adjoints, and their scenario files."""

from tbjax.models import lost_to_follow_up, reinfection, seir, stochastic
from tbjax.models.system import System

SYSTEMS: dict[str, System] = {
    "seir": seir.SYSTEM,
    "lost-to-follow-up": lost_to_follow_up.SYSTEM,
    "reinfection": reinfection.SYSTEM,
    "stochastic": stochastic.SYSTEM,
}
"""What `[model] name` may be."""
