"""Small results of each kind. Each is computed once, and must not be changed."""

import functools
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import tbjax
from tests.toys import SIR_FILE

MARKUP = ["$\\frac{1}{$", "</pre><script>document.title='run'</script>", "=1+1", "_East & co"]
"""Names that a figure, a page, a spreadsheet and a legend might each take for orders."""


class Case(NamedTuple):
    scenario: Any
    solution: Any
    dataset: Any


def sir(overrides):
    return tbjax.Scenario.from_toml(SIR_FILE, "sir").replace({"time.unit": "year"} | overrides)


def case(scenario, solution=None):
    return Case(scenario, solution, tbjax.to_dataset(scenario, solution))


@functools.cache
def grid():
    """A solved grid of 3 rows and 4 columns, whose last cell does not exist."""
    space = {"kind": "grid", "shape": [3, 4], "spacing": 2.0, "diffusion": 0.1, "unit": "km"}
    space["mask"] = [[1, 1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 0]]
    changes = {"space": space, "initial.I": "0.3 * exp(-x / 2 - y)", "description": MARKUP[1]}
    scenario = sir(changes)
    return case(scenario, tbjax.solve(scenario.problem))


@functools.cache
def regions():
    """Named regions with no map, limits of each kind, and levels by interval and zone."""
    limits = [
        {"name": MARKUP[0], "path": "I", "max": 0.15, "per": "cell"},
        {"name": MARKUP[2], "integral": "u", "max": 20},
        {"name": "end", "final": "S", "min": 1},
    ]
    scenario = sir(
        {
            "space": {"kind": "regions", "names": MARKUP},
            "initial.I": [0.1, 0.05, 0.02, 0.01],
            "controls.u.intervals": 2,
            "controls.u.zones": [0, 0, 1, 1],
            "constraints": limits,
        }
    )
    return case(scenario, {"u": np.array([[0.4, 0.3], [0.2, 0.1]])})


@functools.cache
def feedback():
    """A network at one place, under noise and an ensemble, judged by its worst fifth."""
    uncertain = {"noise.paths": 20, "ensemble.beta": [0.4, 0.6], "cost.cvar": 0.8}
    scenario = sir({"initial.S": 900, "initial.I": 100} | uncertain)
    return case(scenario, network(scenario.problem))


def network(problem):
    """An untrained network gives one level, so this one has a last layer that is not zero."""
    policy = tbjax.NeuralPolicy(problem, key=jax.random.key(1), hidden=(3,))
    policy.layers[-1] = (policy.layers[-1][0] + 0.7, policy.layers[-1][1] - 0.1)
    return policy


@functools.cache
def line():
    return case(sir({"space": {"kind": "grid", "shape": [5]}, "initial.I": "0.02 * x"}))


@functools.cache
def lattice():
    return case(sir({"space": {"kind": "lattice", "shape": [2, 3], "kernel": 0.2}}))


@functools.cache
def outlined():
    """Two regions at 60° north: a square with a hole, and the island in that hole."""

    def square(low, high):
        return [
            [x, 58 + y] for x, y in [(low, low), (high, low), (high, high), (low, high), (low, low)]
        ]

    shapes = {"ring": [square(0, 4), square(1, 3)], "island": [square(1.5, 2.5)]}
    features = [
        {"properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": rings}}
        for name, rings in shapes.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "map.geojson")
        file.write_text(json.dumps({"features": features}))
        space = {"kind": "regions", "map": {"file": str(file), "key": "name"}}
        return case(sir({"space": space, "initial.I": [0.1, 0.0]}))


EVERY_KIND = [grid, regions, feedback, line, lattice, outlined]
