"""The four strategies of the reinfection paper. The optima are those of IPOPT."""

import jax
import numpy as np
import pytest

import tbjax
from tests.models.measures import gradient_errors

NAMES = ("S", "L1", "I", "L2", "R")


def strategy(active, d=0):
    """A control is switched off by its bounds, so that all strategies share their programs."""
    bounds = {f"controls.u{i}.max": int(str(i) in active) for i in range(1, 5)}
    return tbjax.Scenario.read("reinfection", {"parameters.d": d, **bounds})


def run(problem, controls):
    return jax.device_get(problem.simulate(controls))


def test_without_control():
    problem, deadly = strategy("").problem, strategy("", d=0.2).problem
    idle = run(problem, problem.constant_controls(0.0))
    final = (990.488336, 59.798294, 29.010520, 1631.952692, 27288.750159)
    assert [idle[name][-1] for name in NAMES] == pytest.approx(final, abs=1e-6)
    assert idle.cost == pytest.approx(52915.37351, rel=1e-9)
    assert run(deadly, deadly.constant_controls(0.0)).cost == pytest.approx(49313.92915, rel=1e-9)


@pytest.mark.parametrize(
    ("active", "d", "least", "infectious", "flat_out", "single_pass"),
    [
        ("12", 0, 45510.82233, 19.8887, 45982.22826, 45739.66277),
        ("13", 0, 38005.07110, 2.4729, 38475.99983, 38225.42409),
        ("14", 0, 34887.16872, 24.9236, 35120.50186, 35017.32915),
        ("1234", 0, 26038.24622, 2.3561, 27694.20213, 26269.40463),
        ("1234", 0.2, 25286.61097, 1.4639, 27098.60788, 25516.60900),
    ],
)
def test_strategies(active, d, least, infectious, flat_out, single_pass):
    scenario = strategy(active, d)
    problem = scenario.problem
    solution = tbjax.solve(problem)
    assert solution.converged and solution.cost == pytest.approx(least, rel=1e-9)
    assert run(problem, solution.controls)["I"][-1] == pytest.approx(infectious, abs=1e-4)
    highest = problem.constant_controls({f"u{i}": 1.0 for i in active})
    assert run(problem, highest).cost == pytest.approx(flat_out, rel=1e-9)
    printed = tbjax.solve(problem, scenario.algorithms["single-pass"])
    assert printed.stopped and not printed.converged
    assert printed.cost == pytest.approx(single_pass, rel=1e-9)


@pytest.mark.parametrize(
    ("active", "changes"),
    [
        ("12", (-24, -17, -12, -14, 8)),
        ("13", (-10, -40, -51, -30, 15)),
        ("14", (-25, -7, -5, -44, 18)),
        ("1234", (-9, -45, -54, -64, 28)),
    ],
)
def test_changes_of_the_time_means(active, changes):
    problem = strategy(active).problem
    idle, best = (run(problem, u) for u in (problem.uncontrolled(), tbjax.solve(problem).controls))
    found = [100 * (best[name].mean() / idle[name].mean() - 1) for name in NAMES]
    # To one decimal first: the last is 27.48, which the reference has as 27.5 and then 28.
    assert np.round(found, 1) == pytest.approx(changes, abs=0.5)


def test_both_adjoints_are_exact_with_weights_that_vary_in_time():
    weights = {"A3": "1 + t", "B": "500 * exp(-0.1 * t)", "A2_end": 7, "d": 0.2}
    problem = tbjax.load("reinfection", {f"parameters.{n}": v for n, v in weights.items()})
    assert max(gradient_errors(problem, "exact", "published")) < 1e-10


@pytest.mark.slow
def test_the_printed_step_of_a_year_is_refused():
    problem = tbjax.load("reinfection", {"time.horizon": 500})
    with pytest.raises(tbjax.RunError, match=r"S went negative \(-6e\+04\) at t = 1 "):
        problem.simulate(problem.constant_controls(0.0))
