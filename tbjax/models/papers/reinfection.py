"""The four strategies of the reinfection paper, which claims directions and no numbers."""

from tbjax.models.papers.case import Case, Claim, Study


def _change(study: Study, compartment: str) -> float:
    return 100 * (study.controlled.mean(compartment) / study.uncontrolled.mean(compartment) - 1)


def _moves(name: str, printed: str) -> Claim:
    return Claim(f"change of mean {name}, %", printed, lambda s: _change(s, name))


def _strategy(number: int, active: tuple[str, ...], falling: tuple[str, ...]) -> Case:
    claims = [*(_moves(name, "< 0") for name in ("S", *falling)), _moves("R", "> 0")]
    if len(falling) == 1:  # the paper has S fall by much, and the other slightly
        other = falling[0]
        text = f"fall of S less that of {other}, % points"
        claims.append(Claim(text, "> 0", lambda s: _change(s, other) - _change(s, "S")))
    held = {f"controls.{name}.fixed": 0 for name in ("u2", "u3", "u4") if name not in active}
    title = f"Strategy {number}: {', '.join(('u1', *active))}"
    return Case(f"strategy-{number}", title, "reinfection", held, tuple(claims))


CASES = (
    _strategy(1, ("u2",), ("L1",)),
    _strategy(2, ("u3",), ("I",)),
    _strategy(3, ("u4",), ("L2",)),
    _strategy(4, ("u2", "u3", "u4"), ("L1", "I", "L2")),
)
