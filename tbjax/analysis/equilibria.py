"""The disease-free and the endemic equilibria of a flow model, with their stability."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from tbjax.analysis.branches import MOST_FOLLOWED, endemic_states
from tbjax.analysis.continuation import Vector
from tbjax.analysis.frozen import Plan
from tbjax.analysis.notes import sentences
from tbjax.analysis.reproduction import Reproduction, as_arrays, raise_fault, reproduction
from tbjax.analysis.steady import MOST_UNKNOWNS, Steady, unknowns
from tbjax.analysis.uniform import inhabited, ripples, simplest
from tbjax.display import Table, Tabulated, facts
from tbjax.problem.problem import Problem

UNIFORM = "All cells are alike, so only equilibria that are the same in every cell were sought."


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """A state at which nothing changes.

    Attributes:
        state: Each compartment in each place. `problem.replace(initial=state)` starts there.
        totals: Each compartment's total over space.
        stability: "stable", "unstable" or "neutral". None if the state is not at rest.
        growth_rate: The largest real part of an eigenvalue of the Jacobian, if it is known.
    """

    state: dict[str, Float[np.ndarray, "*space"]] = dataclasses.field(repr=False)
    totals: dict[str, float]
    stability: str | None
    growth_rate: float | None


@dataclasses.dataclass(frozen=True)
class Equilibria(Tabulated):
    """R0 and the equilibria.

    Attributes:
        endemic: From the fewest infected to the most. None if the space is too large to search.
        notes: What a reader should know about these results, in sentences.
    """

    r0: float
    disease_free: Equilibrium
    endemic: tuple[Equilibrium, ...] | None
    notes: tuple[str, ...]

    def table(self) -> Table:
        """A row for each equilibrium."""
        named = [("disease-free", self.disease_free), *(("endemic", e) for e in self.endemic or ())]
        rows = [[name, *e.totals.values(), e.stability, e.growth_rate] for name, e in named]
        return Table(["equilibrium", *self.disease_free.totals, "stability", "growth rate"], rows)

    def _tables(self) -> list[Table]:
        return [facts({"R0": f"{self.r0:.8g}"}), self.table(), sentences(self.notes)]


def equilibria(problem: Problem, controls: Plan = None) -> Equilibria:
    """The equilibria with the parameters and the controls of t = 0 held for ever, without noise.

    `controls` are as for `r0`. It computes in float64, and cannot be traced.
    """
    with jax.enable_x64(True):
        whole = problem.astype(np.float64)
        problem, plan = simplest(whole, as_arrays(whole, controls))
        return around(whole, problem, plan, reproduction(problem, plan))


def around(whole: Problem, problem: Problem, plan: Plan, found: Reproduction) -> Equilibria:
    """The equilibria of `whole`, from its `simplest` form and the R0 of that."""
    raise_fault(problem, found)
    r0, size, uniform = float(found.value), unknowns(problem), problem is not whole
    notes = [UNIFORM] if uniform else []
    if not found.free.unique and problem.disease_free is None:
        notes.append(
            "The model does not fix the size of its disease-free population, so R0 is taken at "
            "the initial one, all susceptible. A [disease_free] table gives another."
        )
    if size > MOST_UNKNOWNS:
        stack = np.asarray(found.free.state)[:, inhabited(problem).ravel()]
        stability = _stability(r0 - 1) if found.free.unique else None
        notes.append(
            f"Endemic equilibria were not sought: this space has {size:,} unknowns, and the "
            f"limit is {MOST_UNKNOWNS}. The stability is that which R0 implies."
        )
        return Equilibria(r0, Equilibrium(*_spread(whole, stack), stability, None), None, (*notes,))

    steady = Steady(problem, plan, found.free.state)
    free, knobs = steady.vector(found.free.state), np.array([1.0, 0.0])

    def described(x: Vector) -> Equilibrium:
        rate = math.nan
        if steady.is_at_rest(x, knobs):
            rate = steady.growth_rate(x, knobs, ripples(whole) if uniform else ())
        return Equilibrium(*_spread(whole, x), _stability(rate), None if np.isnan(rate) else rate)

    endemic = tuple(map(described, endemic_states(steady, free, r0)))
    if not steady.is_at_rest(free, knobs):
        notes.append("The disease-free state is not at rest: births, deaths or travel change it.")
    if size > MOST_FOLLOWED:
        notes.append("On so many places, only equilibria that a run settles into were sought.")
    if r0 < 1 and any(e.stability == "stable" for e in endemic):
        notes.append("R0 is below 1, yet the disease can persist: an endemic state is stable.")
    if r0 > 1 and not endemic:
        notes.append("R0 is above 1, and no endemic state was found: an outbreak may burn out.")
    return Equilibria(r0, described(free), endemic, tuple(notes))


def _stability(rate: float) -> str | None:
    return "stable" if rate < 0 else "unstable" if rate > 0 else "neutral" if rate == 0 else None


def _spread(whole: Problem, x: Any) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The state in every place, and its totals, from its values in one cell or in each."""
    exists, names = inhabited(whole), whole.compartments
    stack = np.zeros((len(names), exists.size))
    stack[:, exists.ravel()] = np.reshape(x, (len(names), -1))
    state = {name: row.reshape(exists.shape) for name, row in zip(names, stack, strict=True)}
    return state, {name: float(whole.space.area * field.sum()) for name, field in state.items()}
