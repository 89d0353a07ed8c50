"""Which runs, compartments and controls of a result are worth showing, and what to call them."""

from collections.abc import Sequence

import xarray as xr

from tbjax.errors import InputError, check_names


def labels(dataset: xr.Dataset, dim: str) -> list[str]:
    """The names along a dimension."""
    return [str(name) for name in dataset[dim].values]


def run_captions(dataset: xr.Dataset) -> dict[str, str]:
    """What to call each run. The caption of one that cannot be trusted says so."""
    captions = {}
    for run, fault in zip(labels(dataset, "run"), labels(dataset, "fault"), strict=True):
        caption = "with control" if run == "controlled" else "without control"
        if fault:
            caption += " (not valid)"
        elif run == "controlled" and dataset.attrs.get("status", "converged") != "converged":
            caption += " (not converged)"
        captions[run] = caption
    return captions


def shown_runs(dataset: xr.Dataset) -> dict[str, str]:
    """The runs to draw, each with its caption. The first is the subject, even if it failed."""
    subject, *others = run_captions(dataset).items()
    return dict([subject, *(run for run in others if not dataset["fault"].sel(run=run[0]).item())])


def path_constraints(dataset: xr.Dataset) -> list[str]:
    """The constraints that hold at every time, and so have a curve."""
    if "constraint_kind" not in dataset:
        return []
    kinds = zip(labels(dataset, "constraint"), labels(dataset, "constraint_kind"), strict=True)
    return [name for name, kind in kinds if kind == "path"]


def active_controls(dataset: xr.Dataset) -> list[str]:
    """All controls, but of an uncontrolled run only those that are ever other than 0."""
    names = labels(dataset, "control")
    if "controlled" in dataset["run"]:
        return names
    used = (dataset["applied_min"] != 0) | (dataset["applied_max"] != 0)
    return [
        name for name, ever in zip(names, used.any(["run", "time"]).values, strict=True) if ever
    ]


def chosen(names: str | Sequence[str] | None, valid: list[str], what: str) -> list[str]:
    """The names that a user asked for, or else all that are valid."""
    names = valid if names is None else [names] if isinstance(names, str) else list(names)
    names = list(dict.fromkeys(names))
    check_names(names, valid, what)
    if not names:
        raise InputError(f"There is no {what} to draw.")
    return names
