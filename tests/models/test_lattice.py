"""The lattice paper's system, against values that two independent methods agree on."""

import numpy as np
import pytest

import tbjax
from tests.models.measures import gradient_errors


@pytest.mark.parametrize(
    ("weight", "idle", "constant", "least", "worst_at_year_4"),
    [
        (0.3, 81575.090249, 56022.051025, 5898.901722, (42.00, 1.59)),
        (1.0, 134992.877034, 136247.582231, 134202.137863, (24.59, 25.10)),
    ],
)
def test_costs_and_optima(weight, idle, constant, least, worst_at_year_4):
    problem = tbjax.load("lattice", {"space.kernel": weight})
    solution = tbjax.solve(problem)
    plans = [problem.constant_controls(0.0), problem.constant_controls(0.3), solution.controls]
    runs = [problem.simulate(plan) for plan in plans]
    assert solution.converged
    assert [run.cost for run in runs] == pytest.approx([idle, constant, least], rel=1e-9)
    worst = [np.asarray(run["I"])[400].max() for run in runs[::2]]
    assert worst == pytest.approx(worst_at_year_4, abs=0.005)


def test_the_published_sweep_stops_far_from_the_optimum():
    solution = tbjax.solve(tbjax.load("lattice"), tbjax.Sweep("published", 0.5))
    assert solution.stopped and not solution.converged
    assert solution.cost == pytest.approx(67480, abs=0.5)


def test_the_exact_adjoint_holds_with_a_rate_for_each_pair_and_region():
    random = np.random.default_rng(1)
    problem = tbjax.load("lattice", {"space.shape": [3, 4], "time.steps": 100})
    uneven = problem.replace(
        space=tbjax.Lattice((3, 4), random.uniform(0, 0.5, (3, 4, 3, 3))),
        parameters={
            name: float(value) * random.uniform(0.8, 1, (3, 4))
            for name, value in problem.parameters.items()
        },
    )
    assert gradient_errors(uneven, "exact")[0] < 1e-10
