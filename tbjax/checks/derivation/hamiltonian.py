"""The Hamiltonian and its slopes, kept flow by flow, as one derives them by hand."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy
from sympy import Expr, Symbol

from tbjax.checks.derivation.symbolic import STEP, Formulas, nearby, nearby_transposed


class Term(NamedTuple):
    """`worth · rate`, where the worth is made of costates, and so is not differentiated."""

    worth: Any
    rate: Any


def costate(compartment: str | None) -> Any:
    """p_X. Those who are unborn or dead are worth nothing."""
    return sympy.S.Zero if compartment is None else Symbol(f"p_{compartment}")


def terms_of(formulas: Formulas) -> list[Term]:
    """H: a flow from X to Y adds its rate times p_Y − p_X. For a bare step, H is of one step."""
    if formulas.step is not None:
        moved = [Term(costate(name), after) for name, after in formulas.step.items()]
        return [Term(STEP, formulas.running), *moved]
    moved = [Term(costate(f.target) - costate(f.source), f.rate) for f in formulas.flows]
    return [Term(sympy.S.One, formulas.running), *moved]


def negated(terms: Sequence[Term]) -> list[Term]:
    """−H, with the sign inside each difference of costates."""
    return [Term(-worth, rate) for worth, rate in terms]


def slope(terms: Sequence[Term], variable: Symbol) -> Expr:
    """The slope of the terms' sum over all places, in the variable of one place.

    Where a rate reads `nearby(g)`, what it gains from that comes back to g through the transpose.
    """
    terms = [term for term in terms if term.rate.has(variable)]
    if not terms:
        return sympy.S.Zero
    calls = sympy.ordered({call for term in terms for call in term.rate.atoms(nearby)})
    hidden = {call: sympy.Dummy() for call in calls}
    shown = {dummy: call for call, dummy in hidden.items()}

    def local(by: Symbol) -> Any:
        parts = (worth * rate.xreplace(hidden).diff(by) for worth, rate in terms)
        return sympy.Add(*parts).xreplace(shown)

    gains = {call: local(dummy) for call, dummy in hidden.items() if call.has(variable)}
    inner = [
        Term(nearby_transposed(sympy.factor_terms(gain)), call.args[0])
        for call, gain in gains.items()
        if gain != 0
    ]
    return local(variable) + slope(inner, variable)


def law(terms: Sequence[Term], control: Symbol) -> Expr | None:
    """The level at which ∂H/∂u is 0, if H is quadratic in the control."""
    saving: Any = slope(negated(terms), control)
    if not saving.is_polynomial(control):
        return None
    curvature = -saving.diff(control)
    if curvature == 0 or curvature.has(control):
        return None
    level: Any = sympy.factor_terms(saving.xreplace({control: sympy.S.Zero}) / curvature)
    factors = sympy.Mul.make_args(level)
    worths = [f for f in factors if f.is_Add and any(f == t.worth or f == -t.worth for t in terms)]
    if level.could_extract_minus_sign() and worths:  # as (p_I − p_S), not as −(p_S − p_I)
        return -level / worths[0] * -worths[0]
    return level
