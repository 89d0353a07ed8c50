"""How much memory a run needs, how much there is, and when to recompute instead of store."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import jax

from tbjax.errors import InputError
from tbjax.problem.samples import sample_count

if TYPE_CHECKING:
    from tbjax.problem.problem import Problem

WORKING_STATES = 12
"""The temporaries of one step and its derivative, counted in states."""


def state_bytes(problem: Problem) -> int:
    """One state, over all samples."""
    values = len(problem.compartments) * problem.space.size * sample_count(problem)
    return values * problem.dtype.itemsize


def control_bytes(problem: Problem) -> int:
    """One set of levels for all free controls."""
    return sum(math.prod(s) for s in problem.control_shapes.values()) * problem.dtype.itemsize


def _step_bytes(problem: Problem) -> int:
    """What a gradient keeps of one step: the state, and with noise a draw for every flow."""
    draws = len(problem.flow_ends) / len(problem.compartments) if problem.noise else 0
    return math.ceil(state_bytes(problem) * (1 + draws))


def block_length(problem: Problem) -> int:
    """How many steps a gradient keeps at once: all, or about their square root."""
    steps = problem.steps
    if steps * _step_bytes(problem) <= problem.layout.stored_bytes:
        return steps
    ideal = math.isqrt(steps - 1) + 1
    whole = [n for n in range(math.ceil(ideal / 1.5), ideal + 1) if steps % n == 0]
    return max(whole, default=ideal)  # a shorter last block would have to be compiled again


def for_repeated_use(problem: Problem) -> Problem:
    """The problem for a loop that reuses one gradient's memory, and so can afford to store more."""
    layout = dataclasses.replace(problem.layout, stored_bytes=256 * 2**20)
    return eqx.tree_at(lambda p: p.layout, problem, layout)


def gradient_bytes(problem: Problem) -> int:
    """What one evaluation of the cost and its gradient holds at once, besides the controls."""
    block = block_length(for_repeated_use(problem))
    states = problem.steps // block + WORKING_STATES
    return block * _step_bytes(problem) + states * state_bytes(problem)


def available_bytes() -> int:
    """The memory of the default device, within the limit of a container."""
    import psutil

    device = jax.config.jax_default_device or jax.local_devices()[0]  # pyright: ignore[reportAttributeAccessIssue]
    limit = (device.memory_stats() or {}).get("bytes_limit") or psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        if device.platform == "cpu":
            limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def require_memory(needed: float, what: str, advice: str) -> None:
    """Refuse a run that cannot fit."""
    if needed > 2**28 and needed > (available := available_bytes()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB. {advice}"
        )


def require_room(problem: Problem, needed: float, what: str) -> None:
    """Refuse a run of `problem` that cannot fit, and say what to reduce."""
    reduce = [f"time.steps ({problem.steps:,})"]
    if problem.space.shape:
        reduce.insert(0, f"space.shape ({problem.space.size:,} places)")
    if problem.noise:
        reduce.insert(0, f"noise.paths ({problem.noise.paths:,})")
    if problem.ensemble:
        reduce.insert(0, "the ensemble's members")
    advice = f"Reduce {' or '.join(reduce)}"
    if control_bytes(problem) > needed / 20:
        advice += ", or give each control a few `intervals` or `zones`"
    mesh = problem.layout.mesh
    apart = (
        1
        if mesh is None
        else len({(d.process_index, d.platform == "cpu" or d.id) for d in mesh.devices.flat})
    )
    require_memory(needed / apart, what, advice + ".")
