"""From a problem and its solution to a data set, and back.

A user's names are only ever labels along a dimension, never the names of variables, so none can
clash with another or with the file format.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

import tbjax
from tbjax.analysis.digest import (
    QUANTILES,
    Digest,
    affordable,
    digest,
    idle_like,
    lean_frames,
    row_names,
)
from tbjax.analysis.estimate import on_fresh_paths
from tbjax.dynamics.types import Controls, is_traced
from tbjax.errors import InputError, RunError
from tbjax.io.results.places import places, space_dims
from tbjax.io.results.storage import FORMAT, check_result
from tbjax.io.scenario import Scenario
from tbjax.io.scenario.spaces import Territory
from tbjax.problem.control import Policy
from tbjax.problem.problem import Problem
from tbjax.problem.samples import sample_count
from tbjax.problem.trajectory import spaced_frames
from tbjax.problem.validation import check_controls
from tbjax.solvers.base import Status
from tbjax.solvers.solution import Solution

_SERIES = {
    "state": (("compartment", "frame", ...), "each compartment in each place"),
    "applied": (("control", "frame", ...), "each control in each place"),
    "total": (("compartment", "time"), "total over space"),
    "applied_mean": (("control", "time"), "mean of the control over places"),
    "applied_min": (("control", "time"), "least of the control over places"),
    "applied_max": (("control", "time"), "greatest of the control over places"),
    "total_quantile": (("quantile", "compartment", "time"), "quantiles of total over samples"),
    "applied_quantile": (("quantile", "control", "time"), "quantiles of applied_mean over samples"),
    "cost": ((), "cost"),
    "standard_error": ((), "standard error of the cost"),
}


def to_dataset(
    source: Scenario | Problem,
    solution: Solution | Controls | Policy | None = None,
    *,
    frames: int | None = None,
) -> xr.Dataset:
    """Run a solution and the uncontrolled problem, and gather what is worth keeping of both.

    With noise, a solution is run on fresh paths, and so is the run that it is compared with.

    Args:
        source: The problem. Only a `Scenario` brings units, maps, and the text for `restore`.
        solution: A `Solution`, levels or a policy. Without it only the uncontrolled run is kept.
        frames: At how many times to keep every place. By default, all of a small run and a few of
            a large one. Totals are kept at every step.

    Raises:
        RunError: If there is no solution and the run fails. With one, a run that fails is kept as
            it is, and its `fault` says what went wrong.
    """
    problem = source.problem if isinstance(source, Scenario) else source
    if not isinstance(problem, Problem):
        raise InputError(f"Give a Scenario or a Problem first, not {type(source).__name__}.")
    if is_traced(problem, solution) or np.ndim(getattr(solution, "cost", 0)):
        raise InputError("A data set holds one finished run. Make it outside jit, grad and vmap.")
    if frames is not None and (not isinstance(frames, int | np.integer) or frames < 1):
        raise InputError(f"frames must be a whole number of at least 1, not {frames!r}.")
    plans: dict[str, Controls | Policy] = {"uncontrolled": problem.idle}
    if solution is not None:
        plan = solution.plan if isinstance(solution, Solution) else solution
        plan = check_controls(problem, plan)
        plans = {"controlled": plan, "uncontrolled": idle_like(problem, plan)}
        problem = on_fresh_paths(problem)
    steps = spaced_frames(problem.steps, frames or lean_frames(affordable(problem)))
    runs = {name: digest(problem, plan, steps) for name, plan in plans.items()}
    if solution is None and runs["uncontrolled"].fault:
        raise RunError(runs["uncontrolled"].fault)

    scenario = source if isinstance(source, Scenario) else None
    result = places(scenario.territory if scenario else Territory(problem.space))
    _add_runs(result, problem, runs, steps, scenario.table.time.unit if scenario else "")
    result.attrs = _about(scenario, problem) | result.attrs
    if isinstance(levels := plans.get("controlled"), Mapping):
        _add_levels(result, problem, levels)
    elif levels is not None:
        result.attrs["policy"] = type(levels).__name__
    if isinstance(solution, Solution):
        _add_solution(result, problem, solution)
    return result


def restore(dataset: xr.Dataset) -> tuple[Scenario, Controls]:
    """The scenario of a result, and the exact levels of its free controls, as NumPy arrays.

    A result without a solution gives the uncontrolled levels. Files that the scenario names are
    read again.
    """
    check_result(dataset, "The data set")
    if "scenario" not in dataset.attrs:
        raise InputError(
            "This result was made from a Problem, so it holds no scenario. Pass a Scenario to "
            "to_dataset."
        )
    if "policy" in dataset.attrs:
        raise InputError("This result holds what a feedback policy did, but not the policy itself.")
    scenario = Scenario.from_toml(dataset.attrs["scenario"], dataset.attrs["name"])
    if "controlled" not in dataset["run"]:
        levels: Any = {name: np.asarray(u) for name, u in scenario.problem.uncontrolled().items()}
        return scenario, levels
    stored = dataset.filter_by_attrs(control=lambda name: name is not None).values()
    levels = {variable.attrs["control"]: variable.values for variable in stored}
    check_controls(scenario.problem, levels)
    return scenario, levels


def _about(scenario: Scenario | None, problem: Problem) -> dict[str, Any]:
    about = {"tbjax_format": FORMAT, "tbjax_version": tbjax.__version__}
    about["precision"] = problem.dtype.name
    if problem.uncertain:
        about["samples"] = sample_count(affordable(problem))
    if scenario is not None:
        about |= {"name": scenario.name, "description": scenario.table.description}
        about["scenario"] = scenario.to_toml()
    return about


def _add_runs(
    result: xr.Dataset,
    problem: Problem,
    runs: dict[str, Digest],
    frames: tuple[int, ...] | None,
    unit: str,
) -> None:
    times = np.arange(problem.steps + 1) * float(problem.horizon) / problem.steps
    result.coords.update(
        {
            "run": np.array(list(runs), object),
            "compartment": np.array(row_names(problem), object),
            "control": np.array(problem.control_names, object),
            "time": ("time", times, {"units": unit}),
            "frame": ("frame", times if frames is None else times[list(frames)], {"units": unit}),
        }
    )
    if problem.uncertain:
        result.coords["quantile"] = list(QUANTILES)
    for name, (dims, meaning) in _SERIES.items():
        values = [getattr(run, name) for run in runs.values()]
        if values[0] is not None:
            dims = (*dims[:-1], *space_dims(problem.space)) if ... in dims else dims
            result[name] = (("run", *dims), np.stack(values), {"long_name": meaning})
    faults = np.array([run.fault for run in runs.values()], object)
    result["fault"] = ("run", faults, {"long_name": "why the run is not valid; empty if it is"})


def _add_levels(result: xr.Dataset, problem: Problem, levels: Controls) -> None:
    for index, (name, control) in enumerate(problem.controls.items()):
        if name in levels:
            where = space_dims(problem.space) if control.zones is None else (f"zone_{index}",)
            attrs = {"control": name, "long_name": "exact levels of a free control"}
            result[f"levels_{index}"] = (
                (f"interval_{index}", *where),
                np.asarray(levels[name]),
                attrs,
            )


def _add_solution(result: xr.Dataset, problem: Problem, solution: Solution) -> None:
    result.attrs |= {
        "solver": solution.solver,
        "status": Status(int(solution.status)).name.lower(),
        "message": solution.message,
        "residual": float(solution.residual),
        "tol": float(solution.tol),
        "iterations": int(solution.iterations),
        "evaluations": int(solution.evaluations),
        "solver_cost": float(solution.cost),
    }
    used = min(int(solution.iterations), len(solution.history.cost))
    result.coords["iteration"] = np.arange(1, used + 1)
    for name in ("cost", "residual", "evaluations"):
        result[f"history_{name}"] = (
            "iteration",
            np.asarray(getattr(solution.history, name))[:used],
        )
    if solution.constraints:
        stated = {constraint.name: constraint for constraint in problem.constraints}
        result.coords["constraint"] = np.array([c.name for c in solution.constraints], object)
        for name in ("value", "multiplier", "min", "max"):
            holders = [
                stated.get(c.name) if name in ("min", "max") else c for c in solution.constraints
            ]
            values = [getattr(holder, name, None) for holder in holders]
            numbers = [np.nan if value is None else float(value) for value in values]
            result[f"constraint_{name}"] = ("constraint", numbers)
