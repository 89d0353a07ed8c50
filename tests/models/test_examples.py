"""Problems that others posed, from their scenario files alone. The optima are those of IPOPT."""

import jax
import numpy as np
import pytest

import tbjax
from tests.models.measures import random_controls
from tests.toys import SMALL

HUNDRED_LEVELS = {"time.steps": 400, "controls.u.intervals": 100}
"""The labs' reference for 100 levels fits several steps in each, and not one."""


def test_two_strains():
    problem = tbjax.load("two-strain")
    solution = tbjax.solve(problem)
    assert solution.converged and solution.cost == pytest.approx(5152.0759, abs=1e-4)
    assert solution.cost == pytest.approx(5152.07310, rel=1e-6)  # as published by Betts
    run = jax.device_get(problem.simulate(solution.controls))
    assert run["L2"][-1] + run["I2"][-1] == pytest.approx(1122.92, abs=0.01)
    eased = [run.times[np.argmax(run.controls[name] < 0.95 - 1e-6)] for name in ("u1", "u2")]
    assert eased == pytest.approx([0.63, 4.34], abs=0.015)


@pytest.mark.parametrize(
    ("name", "overrides", "least"),
    [
        ("lenhart-workman-seir", {}, 13.396729),
        ("lenhart-workman-tumour", {}, 20.573367),
        ("lenhart-workman-tumour", {"controls.u.min": None, "controls.u.max": None}, 20.573367),
        *(
            pytest.param(name, HUNDRED_LEVELS, least, marks=pytest.mark.slow)
            for name, least in [
                ("lenhart-workman-seir", 13.396753),
                ("lenhart-workman-tumour", 20.574632),
            ]
        ),
        *(
            pytest.param(name, {"time.steps": steps}, least, marks=pytest.mark.slow)
            for name, steps, least in [
                ("lenhart-workman-seir", 2000, 13.396728),
                ("lenhart-workman-tumour", 100, 20.574641),
                ("lenhart-workman-tumour", 2000, 20.573317),
                ("two-strain", 100, 5152.1404),
                ("two-strain", 1000, 5152.0738),
            ]
        ),
    ],
)
def test_optima(name, overrides, least):
    solution = tbjax.solve(tbjax.load(name, overrides))
    assert solution.converged and solution.cost == pytest.approx(least, rel=5e-8)


@pytest.mark.parametrize(
    ("cells", "speed", "error"),
    [(200, 2.0442467, 3.7e-3), (400, 2.0419951, 9.3e-4), (800, 2.0414300, 2.3e-4)],
)
def test_the_fisher_kpp_front_converges_at_second_order(cells, speed, error):
    finer = {"space.shape": [cells], "space.spacing": 100 / cells, "time.steps": 2000}
    run = tbjax.load("fisher-kpp", {} if cells == 400 else finer).simulate(frames=2)
    infected, x = np.asarray(run["I"]), -40 + (np.arange(cells) + 0.5) * 100 / cells
    exact = (1 + np.exp((x - 10 * 5 / np.sqrt(6)) / np.sqrt(6))) ** -2
    assert np.diff(run.totals["I"]).item() / 10 == pytest.approx(speed, abs=1e-7)
    assert np.abs(infected[-1] - exact).max() == pytest.approx(error, rel=0.02)


def test_the_diffusion_model_restated_as_flows_has_the_same_cost():
    written, built_in = (tbjax.load(name, SMALL) for name in ("diffusion-flows", "diffusion"))
    controls = random_controls(built_in)
    assert written.cost(controls) / built_in.cost(controls) == pytest.approx(1, rel=1e-13)
    whole = tbjax.load("diffusion-flows")
    assert whole.simulate(frames=1).cost == pytest.approx(81808.555097, rel=1e-10)
