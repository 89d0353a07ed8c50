"""The two ways in which a request can fail, and the wording that their messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """The request cannot be run as it stands. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A valid request ran and has no trustworthy answer, such as a population below zero."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that names the valid name nearest to `name`, or else lists the valid ones."""
    names = list(valid)
    same_letters = [other for other in names if other.casefold() == name.casefold()]
    close = same_letters or difflib.get_close_matches(name, names, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {close[0]!r}?"
    if not names:
        return "There are none to choose from."
    more = ", …" if len(names) > 30 else ""
    return f"Choose from {', '.join(names[:30])}{more}."


def check_names(given: Iterable[str], valid: Iterable[str], what: str) -> None:
    """Refuse the first of `given` that is not a valid name of a `what`."""
    names = list(valid)
    for name in given:
        if name not in names:
            raise InputError(f"Unknown {what} {name!r}. {suggest(str(name), names)}")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}, from the extra {extra!r}. "
            f"In the checkout, run `uv sync --extra {extra}` or `pip install '.[{extra}]'`."
        ) from error
