"""What each paper ran, and what it reported."""

from tbjax.models.papers import lost_to_follow_up, reinfection, spatial, stochastic
from tbjax.models.papers.case import Case

PAPERS: dict[str, tuple[Case, ...]] = {
    "diffusion": spatial.MIDDLE + spatial.CORNER,
    "diffusion-corner": spatial.CORNER,
    "lattice": spatial.LATTICE,
    "lost-to-follow-up": lost_to_follow_up.CASES,
    "reinfection": reinfection.CASES,
    "stochastic": stochastic.CASES,
}
"""The cases of a paper, by the name of each of its built-in scenarios."""
