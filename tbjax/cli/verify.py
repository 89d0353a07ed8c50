"""Check that a solution is an optimum, and that its step and grid are fine enough.

A scenario is solved first. A saved result is checked as it stands.
"""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

from tbjax.cli import options
from tbjax.cli.folder import Folder
from tbjax.cli.output import Outcome, table
from tbjax.errors import InputError

SOLVING = ("solver", "start", "max_iterations")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help="a scenario, a saved result, or the folder of one")
    options.add_overrides(parser)
    options.add_out(parser)
    options.add_computation(parser)
    parser.add_argument("--solver", help="the method of the first solve (auto)")
    parser.add_argument("--start", type=float, metavar="LEVEL", help="its first guess")
    parser.add_argument("--max-iterations", type=int, metavar="N", help="its cap on iterations")
    parser.add_argument(
        "--tol", type=float, help="the residual that passes (1e-5, or 1e-3 in float32)"
    )
    parser.add_argument(
        "--accuracy",
        type=float,
        default=0.02,
        metavar="SHARE",
        help="the change of the cost that passes when the step or the cell is halved (0.02)",
    )
    parser.add_argument("--starts", type=int, default=4, metavar="N", help="other starts (4)")
    parser.add_argument("--seed", type=int, default=0, help="fixes the random starts")


def run(args: argparse.Namespace) -> Outcome:
    from tbjax.checks.verification import check_options, verify
    from tbjax.checks.verification.report import COLUMNS

    folder = Folder(args)
    chosen = {name: getattr(args, name) for name in ("tol", "accuracy", "starts", "seed")}
    check_options(**chosen)
    report = verify(*(_saved(args) if _is_result(args.scenario) else _solved(args)), **chosen)
    lines = [dataclasses.asdict(line) for line in report.lines]
    data = {"passed": report.passed, "cost": report.cost, "lines": lines, "summary": report.summary}
    display = [table(COLUMNS, [list(line.values()) for line in lines])]
    if not report.passed:
        return folder.close(Outcome(data, display, report.summary))
    return folder.close(Outcome(data, [*display, report.summary]))


def _is_result(name: str) -> bool:
    from tbjax.io.catalogue import shipped

    path = Path(name).expanduser()
    return name not in shipped() and (path.suffix == ".nc" or path.is_dir())


def _saved(args: argparse.Namespace) -> tuple[Any, Any]:
    from tbjax.io.results import load_result, restore

    if given := [name for name in SOLVING if getattr(args, name) is not None]:
        flag = "--" + given[0].replace("_", "-")
        raise InputError(f"A saved result is not solved again, so {flag} has no use. Leave it out.")
    scenario, controls = restore(load_result(Path(args.scenario).expanduser()))
    return scenario.replace(options.overrides(args)).problem, controls


def _solved(args: argparse.Namespace) -> tuple[Any, Any]:
    from tbjax.solvers.solve import solve

    if args.start is not None and not math.isfinite(args.start):
        raise InputError(f"--start must be a finite number, not {args.start}.")
    problem = options.read_scenario(args).problem
    return problem, solve(
        problem,
        args.solver or "auto",
        start=None if args.start is None else problem.constant_controls(args.start),
        tol=args.tol and args.tol / 10,
        max_iterations=args.max_iterations,
    )
