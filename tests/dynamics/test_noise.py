import jax
import numpy as np
import pytest

import tbjax
from tests.toys import sir

PEOPLE = {"S": 900.0, "I": 100.0}


def test_paths_depend_only_on_the_seed_and_their_index():
    few, many, other = (
        sir(initial=PEOPLE, noise=tbjax.Noise(*noise)).simulate()["I"]
        for noise in ((4, 7), (8, 7), (4, 8))
    )
    np.testing.assert_allclose(few, many[:4], rtol=1e-13)
    assert np.abs(few - other).max() > 1


def test_variance_on_a_grid_is_divided_by_the_area():
    space, noise = tbjax.Grid([2, 2], spacing=2.0), tbjax.Noise(5000)
    run = sir(initial=PEOPLE, space=space, noise=noise, horizon=0.1, steps=1).simulate()
    recovering = 0.1 * 0.25 * 100
    assert np.var(run["R"][:, 1]) == pytest.approx(recovering / 4, rel=4 * np.sqrt(2 / 20000))


def test_paths_that_die_out_stay_non_negative_with_finite_gradients():
    problem = sir(initial={"S": 5.0, "I": 0.2}, noise=tbjax.Noise(50))
    controls = problem.constant_controls(0.2)
    assert problem.simulate(controls)["I"][:, -1].min() == 0
    assert np.isfinite(jax.jit(jax.grad(problem.cost))(controls)["u"]).all()
