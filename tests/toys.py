"""Small problems that several test files share."""

from typing import ClassVar

import jax
import pytest

import tbjax
from tbjax import Flow

SIR_FILE = """
format = 1

[model]
compartments = ["S", "I", "R"]
infected = ["I"]

[parameters]
beta = 0.5
gamma = 0.25

[derived]
force = "beta * (1 - u) * nearby(I) / N"

[[flows]]
name = "infection"
from = "S"
to = "I"
rate = "force * S"
infection = true

[[flows]]
from = "I"
to = "R"
rate = "gamma * I"

[initial]
S = 0.9
I = 0.1

[controls.u]
min = 0
max = 0.5

[time]
horizon = 10
steps = 20

[cost]
running = "infection + 0.2 * u^2"
"""

SMALL = {"space.shape": [8, 8], "sources.0.size": 2, "time.steps": 50}
"""Overrides that make the diffusion scenarios quick."""


def near(expected, **tolerances):
    """`pytest.approx`, which cannot read a JAX array."""
    return pytest.approx(float(expected), **tolerances)


def sir_file(overrides=None):
    return tbjax.Scenario.from_toml(SIR_FILE).replace(overrides or {}).problem


class SIR(tbjax.Model):
    beta: jax.Array
    gamma: jax.Array

    compartments: ClassVar = ("S", "I", "R")
    infected: ClassVar = ("I",)

    def flows(self, t, x, u, nearby):
        force = self.beta * (1 - u["u"]) * nearby(x["I"]) / tbjax.total(x)
        return [Flow("S", "I", force * x["S"], infection=True), Flow("I", "R", self.gamma * x["I"])]


def sir_cost(t, x, u, p):
    return x["I"] + 0.5 * u["u"] ** 2


def sir(**changes):
    settings = {
        "initial": {"S": 0.9, "I": 0.1},
        "horizon": 10.0,
        "steps": 20,
        "controls": {"u": tbjax.Control(0, 0.5)},
        "running": sir_cost,
    }
    return tbjax.Problem(SIR(0.5, 0.25), **settings | changes)
