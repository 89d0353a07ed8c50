"""What cannot be run is refused first, and what goes wrong says where and when."""

import jax
import numpy as np
import pytest

import tbjax
from tbjax import InputError, RunError
from tests.toys import SMALL, sir, sir_file


def test_a_step_too_long_for_diffusion_names_the_steps_that_would_do():
    with pytest.raises(InputError, match="at least 12,"):
        tbjax.load("diffusion", {"time.steps": 11})
    assert tbjax.load("diffusion", {"time.steps": 12}).steps == 12


def test_a_negative_run_says_where_and_when():
    problem = sir(space=tbjax.Grid([2, 2]), parameters={"gamma": [[0.25, 0.25], [9, 0.25]]})
    with pytest.raises(RunError, match=r"I went negative .* cell \[1, 0\] at t = 0.5 \(step 1 "):
        problem.simulate()
    assert not jax.jit(problem.simulate)().valid
    solution = tbjax.solve(problem, max_iterations=3)
    assert not solution.converged
    assert "cell [1, 0]" in solution.message


def test_a_non_finite_run_says_where_and_when():
    with pytest.raises(RunError, match=r"not finite .* \(step 5 "):
        sir_file({"flows.1.rate": "0.1 * I * sqrt(1.9 - t)"}).simulate()
    with pytest.raises(RunError, match="cost is not finite"):
        sir_file({"cost.running": "1 / R"}).simulate()


def test_a_run_that_cannot_fit_is_refused_with_what_to_reduce():
    with pytest.raises(InputError, match="space.shape"):
        tbjax.load("diffusion", {"space.shape": [10**6, 10**6]})
    long = tbjax.load("diffusion", {"space.shape": [1000, 1000], "time.steps": 10**6})
    for run in (long.simulate, lambda: tbjax.solve(long), lambda: long.constant_controls(0)):
        with pytest.raises(InputError, match="GB.*time.steps"):
            run()
    with pytest.raises(InputError, match="noise.paths"):
        sir_file({"noise.paths": 10**12})


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: sir().cost({"v": np.zeros(20)}), "Unknown control 'v'"),
        (lambda: sir().cost({"u": np.zeros(19)}), r"needs \(20,\)"),
        (lambda: sir().cost(np.zeros(20)), "dict of arrays"),
        (lambda: sir().replace(parameters={"betta": 1}), "Did you mean 'beta'"),
        (lambda: sir().replace(parameters={"beta": np.nan}), "finite"),
        (lambda: sir().replace(parameters={"beta": [1, 2]}), r"beta has shape \(2,\)"),
        (lambda: sir(initial={"S": -1}), "cannot be negative"),
        (lambda: sir(initial={"S": [1, 2]}), "initial.S has shape"),
        (lambda: sir(method="rk5"), "Did you mean 'rk4'"),
        (lambda: sir(controls={"u": tbjax.Control(1, 0)}), "not above max"),
        (lambda: sir(controls={"u": tbjax.Control(intervals=21)}), "intervals"),
        (lambda: sir(horizon=0), "horizon"),
    ],
)
def test_mistakes_in_python_are_named(run, message):
    with pytest.raises(InputError, match=message):
        run()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"cost.running": "I + treatment^2"}, "running cost"),
        ({"cost.terminal": "I"}, "terminal cost"),
        ({"time.method": "positive"}, "'euler' and 'rk4'"),
        ({"space": {"kind": "regions", "count": 4}}, "kind grid"),
    ],
)
def test_an_adjoint_that_no_longer_fits_is_a_clear_error(change, reason):
    with pytest.raises(InputError, match=reason):
        tbjax.load("diffusion", SMALL | change).adjoint("published")


def test_replacing_the_cost_retires_the_hand_adjoints():
    problem = tbjax.load("diffusion", SMALL).replace(running=lambda t, x, u, p: x["I"])
    assert problem.fitting_adjoints == []
