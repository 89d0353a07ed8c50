"""Optimal control of tuberculosis models in JAX: where, when and how much to treat.

Names are imported when they are first used, so `import tbjax` does not import JAX.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Adjoint": "problem.adjoint",
    "CVaR": "problem.risk",
    "Constraint": "problem.constraint",
    "Control": "problem.control",
    "Flow": "dynamics.model",
    "Grid": "dynamics.spaces",
    "InputError": "errors",
    "Lattice": "dynamics.spaces",
    "Model": "dynamics.model",
    "NeuralPolicy": "problem.network",
    "Noise": "dynamics.noise",
    "Point": "dynamics.spaces",
    "Problem": "problem.problem",
    "Regions": "dynamics.spaces",
    "RunError": "errors",
    "Scenario": "io.scenario",
    "Solution": "solvers.solution",
    "Status": "solvers.base",
    "Sweep": "solvers.sweep",
    "Trajectory": "problem.trajectory",
    "audit": "checks.auditing",
    "bifurcation": "analysis.bifurcation",
    "compare": "analysis.comparison",
    "derive": "checks.derivation",
    "equilibria": "analysis.equilibria",
    "fit": "io.fitting",
    "load": "io.scenario",
    "load_result": "io.results",
    "plot": "plot",
    "policy_loss": "analysis.restriction",
    "prcc": "analysis.prcc",
    "r0": "analysis.reproduction",
    "r0_along": "analysis.sensitivity",
    "r0_sensitivity": "analysis.sensitivity",
    "read_observations": "io.tables",
    "reproduce": "io.reproduce",
    "restore": "io.results",
    "save_result": "io.results",
    "scan": "io.scanning",
    "shard": "problem.devices",
    "solve": "solvers.solve",
    "solve_resumably": "io.checkpoint",
    "spectral": "solvers.spectral",
    "strategies": "analysis.strategies",
    "to_dataset": "io.results",
    "total": "dynamics.model",
    "verify": "checks.verification",
}

__all__ = list(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tbjax' has no attribute {name!r}")
    home = importlib.import_module(f"tbjax.{_HOMES[name]}")
    globals()[name] = home if name == _HOMES[name] else getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
