"""The arguments of `solve`."""

import re

import pytest

import tbjax
from tests.toys import sir


def test_a_number_is_a_constant_start_and_a_whole_float_a_cap():
    solution = tbjax.solve(sir(), start=0.3, max_iterations=1.0)
    assert solution.iterations == 1
    assert solution.controls["u"].tolist() == [0.3] * 20


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: tbjax.solve("diffusion"), "`tbjax.load(name or path)`"),
        (lambda: tbjax.solve(sir(), max_iterations=2.5), "and whole"),
        (lambda: tbjax.solve(sir(), start=lambda t, x: {"u": t}), "`policy=`"),
    ],
)
def test_mistakes_are_named(run, message):
    with pytest.raises(tbjax.InputError, match=re.escape(message)):
        run()
