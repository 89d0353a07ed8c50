from pathlib import Path

import numpy as np

import tbjax
from tests.toys import near


def test_a_scenario_of_format_1_keeps_its_meaning():
    problem = tbjax.load(Path(__file__).with_name("scenario-1.toml"))
    levels = np.array([[0.1, 0.2], [0.3, 0.4]])

    beta, dt, side = np.array([0.5, 0.6, 0.7, 0.8]), 0.2, 2.0
    I, cost = np.array([10.0, 10, 0, 0]), 0.0
    S = 100 - I
    for k in range(10):
        u = levels[k // 5][[1, 1, 0, 0]]
        infection, recovery = beta * S * I / (S + I), (0.35 + 0.01 * k * dt + u) * I
        cost += dt * side * np.sum(infection + 2 * u**2)
        spread = 0.5 * np.diff(np.pad(I, 1, mode="edge"), 2) / side**2
        S, I = S + dt * (recovery - infection), I + dt * (infection - recovery + spread)

    assert problem.cost({"u": levels}) == near(cost + side * I.sum(), rel=1e-13)
    assert [(c.name, c.kind, c.max) for c in problem.constraints] == [("budget", "integral", 1)]
