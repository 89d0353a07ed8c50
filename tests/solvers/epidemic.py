"""A seeded family of constrained problems of one shape, and CasADi's answer to each.

An SEIR epidemic is met with distancing `u` and treatment `v`, within a budget that depends on the
state, a capacity and a final target. The equations take plain numbers, so both libraries run them.
"""

from typing import ClassVar

import casadi
import jax
import numpy as np

import tbjax
from tbjax import Constraint, Control, Flow

HORIZON, STEPS = 60.0, 40
HIGHEST = {"u": 0.6, "v": 1.0}


def rates(x, u, p):
    """Infection, onset and recovery."""
    force = p["beta"] * (1 - u["u"]) * x["I"] / p["people"]
    return force * x["S"], p["onset"] * x["E"], (p["gamma"] + 0.1 * u["v"]) * x["I"]


def running(t, x, u, p):
    effort = p["price"] * (u["u"] + 0.2 * u["v"]) + p["strain"] * (u["u"] ** 2 + u["v"] ** 2)
    return p["harm"] * x["I"] + p["people"] * effort


def spending(t, x, u, p):
    return p["people"] * u["u"] + 10 * u["v"] * x["I"]


class SEIR(tbjax.Model):
    beta: jax.Array
    onset: jax.Array
    gamma: jax.Array
    people: jax.Array

    compartments: ClassVar = ("S", "E", "I")

    def flows(self, t, x, u, nearby):
        infection, onset, recovery = rates(x, u, vars(self))
        return [Flow("S", "E", infection), Flow("E", "I", onset), Flow("I", None, recovery)]


def infectious(t, x, u, p):
    return x["I"]


def susceptible(t, x, u, p):
    return x["S"]


def limited(problem, budget, capacity, spared):
    constraints = [
        Constraint("budget", integral=spending, max=budget),
        Constraint("capacity", path=infectious, max=capacity),
        Constraint("spared", final=susceptible, min=spared),
    ]
    return problem.replace(constraints=constraints)


def step(x, u, p, dt):
    """One Euler step of S, E, I, the cost and the spending."""
    infection, onset, recovery = rates(x, u, p)
    change = {"S": -infection, "E": infection - onset, "I": onset - recovery}
    change |= {"cost": running(0, x, u, p), "spent": spending(0, x, u, p)}
    return {name: x[name] + dt * change[name] for name in x}


def first_state(people):
    return {"S": 0.98 * people, "E": 0.01 * people, "I": 0.01 * people, "cost": 0.0, "spent": 0.0}


def draw(seed, steps=STEPS):
    """Parameters, and limits that some constant controls meet with a little to spare."""
    random = np.random.default_rng(seed)
    price, strain = [(1, 1), (1, 0), (0, 0), (0, 1)][seed % 4] * random.uniform(0.01, 0.1, 2)
    p = {
        "beta": random.uniform(0.4, 0.7),
        "onset": random.uniform(0.3, 0.5),
        "gamma": random.uniform(0.15, 0.25),
        "people": 1.0,
        "harm": random.uniform(0.1, 1),
        "price": price,
        "strain": strain,
    }
    u = {name: random.uniform(0.2, 0.7) * high for name, high in HIGHEST.items()}
    x, peak = first_state(1.0), 0.01
    for _ in range(steps):
        x = step(x, u, p, HORIZON / steps)
        peak = max(peak, x["I"])
    spare = 1 + random.uniform(0, [0.1, 0.2, 0.3]) ** 2 * [10, 5, 3]
    return p, (x["spent"] * spare[0], peak * spare[1], x["S"] / spare[2])


def problem_of(p, limits, steps=STEPS, people=1.0):
    start = first_state(people)
    problem = tbjax.Problem(
        SEIR(p["beta"], p["onset"], p["gamma"], people),
        initial={name: start[name] for name in SEIR.compartments},
        horizon=HORIZON,
        steps=steps,
        controls={name: Control(0, high) for name, high in HIGHEST.items()},
        running=running,
        parameters={name: p[name] for name in ("harm", "price", "strain")},
    )
    return limited(problem, *(people * limit for limit in limits))


def by_ipopt(p, limits, start=None):
    """The least cost and each constraint's multiplier, from halfway or from close to `start`."""
    u = {name: casadi.SX.sym(name, STEPS) for name in HIGHEST}
    states, defects, guess = [], [], []
    x = ahead = first_state(1.0)
    levels = start or {name: np.full(STEPS, high / 2) for name, high in HIGHEST.items()}
    for k in range(STEPS):
        after = step(x, {name: u[name][k] for name in u}, p, HORIZON / STEPS)
        x = {name: casadi.SX.sym(name) for name in x}
        ahead = step(ahead, {name: levels[name][k] for name in u}, p, HORIZON / STEPS)
        states.append(x)
        defects += [x[name] - after[name] for name in x]
        guess += ahead.values()
    excess = [x["spent"] - limits[0], *(s["I"] - limits[1] for s in states), limits[2] - x["S"]]
    unknowns = casadi.vertcat(*u.values(), *(value for s in states for value in s.values()))
    options = {"tol": 1e-11, "bound_relax_factor": 0, "print_level": 0, "sb": "yes"}
    if start:
        options |= {"mu_init": 1e-7, "bound_push": 1e-4, "bound_frac": 1e-4}
    program = {"x": unknowns, "f": x["cost"], "g": casadi.vertcat(*excess, *defects)}
    ipopt = casadi.nlpsol("ipopt", "ipopt", program, {"print_time": False, "ipopt": options})
    free = np.full(len(guess), np.inf)
    found = ipopt(
        x0=np.concatenate([levels["u"], levels["v"], guess]),
        lbx=np.concatenate([np.zeros(2 * STEPS), -free]),
        ubx=np.concatenate([np.repeat(list(HIGHEST.values()), STEPS), free]),
        lbg=[-np.inf] * len(excess) + [0] * len(defects),
        ubg=0,
    )
    assert ipopt.stats()["success"]
    prices = found["lam_g"].full().ravel()[: len(excess)]
    return float(found["f"]), [prices[0], prices[1:-1].sum(), prices[-1]]
