"""Results of format 1, as the first release wrote them. Never write these files again."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import tbjax
from tbjax.report.page import page

COSTS = {
    "result-1.nc": [4.168528316755386, 4.556334951369179],
    "result-1-policy.nc": [0.5584317903508349, 0.5368544657927634],
}


def load(name):
    return tbjax.load_result(Path(__file__).with_name(name))


@pytest.mark.parametrize("name", COSTS)
def test_an_old_result_runs_again_to_the_same_variables_and_values(name):
    old = load(name)
    assert old["cost"].values.tolist() == COSTS[name]
    new = tbjax.to_dataset(*tbjax.restore(old), frames=old.sizes["frame"])
    of_the_solver = ("iteration", "history", "constraint_value", "constraint_mul", "constraint_hol")
    for key, variable in old.variables.items():
        if not key.startswith(of_the_solver):
            assert new[key].dims == variable.dims
            if variable.dtype.kind == "f":
                assert_allclose(new[key], variable, rtol=1e-10, atol=1e-14, err_msg=key)
            else:
                assert new[key].values.tolist() == variable.values.tolist()


def test_an_old_solution_is_solved_again_to_the_same_variables():
    old = load("result-1.nc")
    scenario, levels = tbjax.restore(old)
    new = tbjax.to_dataset(scenario, tbjax.solve(scenario.problem, start=levels), frames=3)
    assert set(old.variables) <= set(new.variables) and set(old.attrs) <= set(new.attrs)
    assert new.constraint_holds.item() is old.constraint_holds.item() is True
    for key in ("constraint_value", "constraint_multiplier"):
        assert_allclose(new[key], old[key], rtol=1e-4)


def test_an_old_result_gets_its_page():
    text = page(load("result-1.nc"), "")
    assert all(part in text for part in ("4.1685", "budget", "0.053499", 'id="convergence"'))
