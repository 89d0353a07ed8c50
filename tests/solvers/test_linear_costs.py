"""Costs with no curvature in the control: bang-bang and singular arcs, with the default solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tbjax
from tests.toys import SMALL

BETA, GAMMA = 0.8, 0.2


def sis(t, x, u, p):
    growth = BETA * (1 - x["I"] / p["people"]) - GAMMA - u["u"] / p["doses"]
    return {"I": x["I"] * jnp.exp(p.dt * growth)}


def running(t, x, u, p):
    return p["people"] * (
        (x["I"] / p["people"] - p["target"]) ** 2 + p["price"] * u["u"] / p["doses"]
    )


def treated(people, price, target, high=1.0, doses=1.0):
    """The best share of infected is target + price · BETA / 2, to be reached at full effort."""
    return tbjax.Problem(
        sis,
        initial={"I": 0.7 * people},
        horizon=20.0,
        steps=100,
        controls={"u": tbjax.Control(0, high * doses)},
        running=running,
        parameters={"people": people, "price": price, "target": target, "doses": doses},
    )


@pytest.mark.parametrize("people", [1.0, 1e9])
@pytest.mark.parametrize("high", [1.0, np.inf])
@pytest.mark.parametrize(("price", "target"), [(0.5, 0.0), (0.0, 0.2)], ids=["linear", "no term"])
def test_a_singular_arc(people, high, price, target):
    solution = jax.device_get(tbjax.solve(treated(people, price, target, high)))
    assert solution.converged
    u = solution.controls["u"]
    np.testing.assert_allclose(u[15:60], BETA * (1 - 0.2) - GAMMA, atol=1e-4)
    at_once = BETA * (1 - 0.7) - GAMMA + np.log(0.7 / 0.2) / 0.2
    assert u[0] == pytest.approx(min(high, at_once), abs=1e-4)


@pytest.mark.parametrize("doses", [1e-7, 1e11])
def test_the_unit_of_the_control_changes_nothing(doses):
    solution = jax.device_get(tbjax.solve(treated(1.0, 0.5, 0.0, doses=doses)))
    assert solution.converged
    np.testing.assert_allclose(solution.controls["u"][15:60] / doses, 0.44, atol=1e-3)


def test_a_linear_cost_over_an_ensemble():
    problem = treated(1.0, 0.5, 0.0).replace(ensemble={"price": [0.4, 0.6]})
    solution = jax.device_get(tbjax.solve(problem))
    assert solution.converged and solution.solver == "interior"
    np.testing.assert_allclose(solution.controls["u"][15:60], 0.44, atol=1e-4)


def test_a_cost_with_no_least_value_does_not_converge():
    assert not tbjax.solve(treated(1.0, -1.0, 0.0, np.inf)).converged


@pytest.mark.slow
def test_a_singular_arc_on_a_grid_too_large_for_newton_steps():
    start = {"I": np.linspace(0.3, 0.9, 144).reshape(12, 12)}
    problem = treated(1.0, 0.5, 0.0).replace(space=tbjax.Grid((12, 12)), initial=start)
    solution = jax.device_get(tbjax.solve(problem))
    assert solution.converged and solution.solver == "spectral"
    np.testing.assert_allclose(solution.controls["u"][20:60], 0.44, atol=1e-2)


@pytest.mark.slow
def test_auto_chooses_under_jit_and_vmap():
    def plateau(price):
        solution = tbjax.solve(treated(1.0, price, 0.0))
        assert solution.solver == "interior"
        return solution.converged, solution.controls["u"][30]

    prices = jnp.array([0.3, 0.5])
    converged, levels = jax.jit(jax.vmap(plateau))(prices)
    assert converged.all()
    np.testing.assert_allclose(levels, BETA * (1 - prices * BETA / 2) - GAMMA, atol=1e-4)


@pytest.mark.parametrize("price", [0.0, 1.0], ids=["no term", "linear"])
def test_a_grid_too_large_for_newton_steps_is_bang_bang_at_any_population(price):
    running = "rho1 * E + rho2 * I + eta1 * chemoprophylaxis + eta2 * treatment"
    problem = tbjax.load("diffusion", SMALL | {"cost.running": running})
    costs = []
    for people in (1.0, 1e9):
        parameters = {"Lambda": 1.2, "eta1": 5 * price, "eta2": 10 * price}
        scaled = problem.replace(
            parameters={name: people * value for name, value in parameters.items()},
            initial={name: people * field for name, field in problem.initial.items()},
        )
        solution = jax.device_get(tbjax.solve(scaled))
        assert solution.converged and solution.solver == "spectral"
        assert np.isin(solution.controls["chemoprophylaxis"][:-1], [0, 0.6]).mean() > 0.9
        costs.append(solution.cost / people)
    assert costs[0] == pytest.approx(costs[1], rel=1e-8)
