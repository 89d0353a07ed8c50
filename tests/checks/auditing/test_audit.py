"""`tbjax.audit` and its command, from end to end."""

import json

import jax.numpy as jnp
import numpy as np
import pytest

import tbjax
from tbjax.checks.auditing.points import count_of
from tests.checks.adjoints import places, small
from tests.toys import SIR_FILE, sir


def test_the_command_reports_the_term_and_its_effect(cli, tmp_path):
    reply = cli("audit", "lost-to-follow-up", "--json", "--out", tmp_path)
    data = reply.json
    assert (reply.status, data["agrees"], data["notes"]) == (1, False, [])
    assert set(data) == {
        *("agrees", "findings", "notes", "gradient_error", "gradient_level"),
        *("control_distance", "cost", "cost_optimal"),
    }
    (finding,) = data["findings"]
    assert set(finding) == {
        *("part", "equation", "costate", "given", "expected", "error", "causes", "message")
    }
    assert (finding["part"], finding["equation"], finding["costate"]) == ("equations", "S", "S")
    assert data["cost_optimal"] == pytest.approx(433.8221035, abs=1e-6)
    assert 0 < data["cost"] - data["cost_optimal"] < 4e-8
    assert 1e-5 < data["control_distance"] < 4e-4 and 1e-6 < data["gradient_error"] < 1e-3
    assert json.loads((tmp_path / "audit.json").read_text()) == data

    shown = cli("audit", "lost-to-follow-up")
    assert finding["message"] in shown.out and "disagrees" in shown.err
    assert "&lt;" not in tbjax.audit(small("lost-to-follow-up"))._repr_html_()


def test_a_right_adjoint_is_not_blamed_for_long_steps(cli):
    words = ("--adjoint", "exact", "--set", "time.steps=25", "--set", "time.method=euler")
    reply = cli(
        "audit",
        "lost-to-follow-up",
        *words,
        "--set",
        "parameters.beta=0.002",
        "--no-solve",
        "--json",
    )
    assert (reply.status, reply.json["findings"], reply.json["cost_optimal"]) == (0, [], None)
    assert reply.json["gradient_error"] < 1e-13


def test_a_scenario_without_an_adjoint_is_refused(cli, tmp_path):
    (tmp_path / "sir.toml").write_text(SIR_FILE)
    reply = cli("audit", tmp_path / "sir.toml")
    assert reply.status == 2 and "[adjoint]" in reply.err
    reply = cli("audit", "lost-to-follow-up", "--set", "cost.running=L")
    assert reply.status == 2 and "does not fit" in reply.err
    assert cli("audit", "lost-to-follow-up", "--seed", "-1").status == 2


def held(t, x, u, costate, p):
    gain = p["beta"] * (1 - u["u"]) * (costate["S"] - costate["I"])
    return {"S": gain * x["I"], "I": gain * x["S"] + p["gamma"] * (costate["I"] - costate["R"]) - 1}


def test_a_function_and_what_it_leaves_out():
    limit = tbjax.Constraint("budget", integral=lambda t, x, u, p: u["u"], max=1)
    problem = sir(method="positive", constraints=[limit], noise=tbjax.Noise(2))
    report = tbjax.audit(problem, held, solve=False)
    assert report.agrees and report.gradient_error < 1e-13
    for word in ("constraints", "noise", "rk4", "S + I + R"):
        assert sum(word in note for note in report.notes) == 1
    assert "agrees" in str(report) and "agrees" in report._repr_html_()


@pytest.mark.slow
def test_the_gradient_catches_a_term_between_the_points():
    def brief(t, x, u, costate, p):
        right = held(t, x, u, costate, p)
        return right | {"S": right["S"] + jnp.where(jnp.abs(t - 5.02) < 0.005, 1.0, 0.0)}

    problem = sir(steps=1000)
    assert np.abs(np.linspace(0, 10, count_of(problem)) - 5.02).min() > 0.02
    assert places(tbjax.audit(problem, brief, solve=False).findings) == {("gradient", None, None)}


def test_terms_are_compared_even_if_the_run_fails():
    report = tbjax.audit(sir(horizon=400.0), held, solve=False)
    assert report.agrees and report.gradient_error is None and "run fails" in report.notes[0]


@pytest.mark.slow
def test_a_bare_step_with_a_vector_state():
    def step(t, x, u, p):
        return {"x": x["x"] + p.dt * (u["u"] - jnp.flip(x["x"]) * x["x"]), "y": x["y"] + x["x"][0]}

    def equations(t, x, u, costate, p):
        pull = 2 * x["x"] - jnp.flip(x["x"]) * (costate["x"] + jnp.flip(costate["x"]))
        return {"x": (costate["x"] + p.dt * pull).at[1].add(costate["y"]), "y": costate["y"]}

    problem = tbjax.Problem(
        step,
        initial={"x": [1.0, 2.0], "y": 0.0},
        horizon=1,
        steps=10,
        controls={"u": tbjax.Control()},
        running=lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2,
    )
    report = tbjax.audit(problem, equations, solve=False)
    assert places(report.findings) == {("equations", "x", "y")}
    assert "do not reach the gradient" in report.notes[0]


@pytest.mark.slow
def test_float32_raises_no_false_alarm():
    report = tbjax.audit(sir().astype(jnp.float32), held, solve=False)
    assert report.agrees and "float64" in report.notes[0]


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        (lambda t, x, u, costate, p: [x["S"]], "must return a dict"),
        (lambda t, x, u, costate, p: {"s": 0.0}, "Did you mean 'S'"),
        (lambda t, x, u, costate, p: {"S": jnp.ones(3)}, "shape"),
        (lambda t, x, u, costate, p: {"S": np.exp(x["S"])}, "jax.numpy"),
        (lambda t, x, u, costate, p: {"S": costate["p_S"]}, "by compartment"),
        (lambda t, x, u: {}, "must take"),
        (3, "Expected a function"),
    ],
)
def test_a_function_that_cannot_be_run_is_refused(equations, words):
    with pytest.raises(tbjax.InputError, match=words):
        tbjax.audit(sir(), equations)
