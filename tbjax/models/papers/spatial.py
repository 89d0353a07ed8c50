"""The diffusion paper and the lattice paper, which run the same strategies and report alike."""

from tbjax.models.papers.case import Case, Claim

_SLACK = 0.3
"""Neither paper gives its diffusion or contact weights, nor the size of its source or its step."""

_STRATEGIES = {
    "both": ("both controls", {}),
    "chemoprophylaxis": ("chemoprophylaxis alone", {"controls.treatment.fixed": 0}),
    "treatment": ("treatment alone", {"controls.chemoprophylaxis.fixed": 0}),
}

_CLAIMS = tuple(
    Claim(*claim, _SLACK)
    for claim in (
        ("largest I at year 4, no control", "35", lambda s: s.uncontrolled.largest_at("I", 4)),
        ("largest I at year 4, optimum", "2", lambda s: s.controlled.largest_at("I", 4)),
        ("peak of R, no control", "< 4", lambda s: s.uncontrolled.states["R"].max()),
        ("peak of R, optimum", "43", lambda s: s.controlled.states["R"].max()),
    )
)

_PEAKS = tuple(
    Claim(f"peak of {name}", "1.0", lambda s, name=name: s.solution.controls[name].max())
    for name in ("chemoprophylaxis", "treatment")
)


def _cases(scenario: str, source: str, claims: tuple[Claim, ...]) -> tuple[Case, ...]:
    """The three strategies. The claims are about the first."""
    return tuple(
        Case(
            f"{source}-{name}" if source else name,
            f"{title}, from the {source}" if source else title,
            scenario,
            held,
            () if held else claims,
        )
        for name, (title, held) in _STRATEGIES.items()
    )


MIDDLE = _cases("diffusion", "middle", _CLAIMS + _PEAKS)
CORNER = _cases("diffusion-corner", "corner", _CLAIMS + _PEAKS)
LATTICE = _cases("lattice", "", _CLAIMS)
