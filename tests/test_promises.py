"""What programs may rely on. `promises.json` may gain entries, and must never lose one.

Each command's own tests pin its JSON keys, and `tests/formats/` holds a file of each format.
"""

import argparse
import dataclasses
import inspect
import json
import re
from pathlib import Path

import pytest

import tbjax
from tbjax.cli.entry import build_parser

HERE = Path(__file__).parent
PROMISED = json.loads((HERE / "promises.json").read_text(encoding="utf-8"))


def find(path):
    found = tbjax
    for name in path.split("."):
        found = getattr(found, name)
    return found


def arguments(function):
    """The signature without its annotations, such as `(problem, solver='auto', *, tol=None)`."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def commands():
    (group,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: " ".join(sorted(a.option_strings[-1] for a in parser._actions if a.option_strings))
        for name, parser in group.choices.items()
    }


def test_the_public_names():
    assert sorted(tbjax.__all__) == PROMISED["names"].split()
    assert sorted(tbjax.plot.__all__) == PROMISED["figures"].split()


def test_the_manual_names_them_all():
    page = (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(tbjax.__all__) - set(re.findall(r"`(\w+)", page)) == set()


def test_the_arguments():
    assert {path: arguments(find(path)) for path in PROMISED["arguments"]} == PROMISED["arguments"]


@pytest.mark.parametrize(("path", "members"), PROMISED["members"].items())
def test_the_members_of_a_class_or_of_what_a_function_returns(path, members):
    kind = find(path)
    kind = kind if inspect.isclass(kind) else inspect.signature(kind).return_annotation
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    assert set(members.split()) - {*dir(kind), *fields} == set()


def test_the_commands_and_their_flags():
    assert commands() == PROMISED["commands"]


def test_the_status_codes():
    assert {status.name: status.value for status in tbjax.Status} == PROMISED["statuses"]


def test_the_scenarios_that_ship(cli):
    names = [scenario["name"] for scenario in cli("list", "--json").json["scenarios"]]
    assert sorted(names) == PROMISED["scenarios"].split()
