"""Nonlinear network flows with linear and nonlinear side constraints."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nnclib._interfaces.networkx import GraphModel, GraphSolution, from_networkx
    from nnclib._interfaces.scenarios import Failure, solve_many
    from nnclib._interfaces.scipy import minimize
    from nnclib.network import OUTSIDE, Network
    from nnclib.solvers import (
        Objective,
        Options,
        Problem,
        Quadratic,
        Result,
        Status,
        WarmStart,
        check_derivatives,
        solve,
    )

__all__ = [
    "OUTSIDE",
    "Failure",
    "GraphModel",
    "GraphSolution",
    "Network",
    "Objective",
    "Options",
    "Problem",
    "Quadratic",
    "Result",
    "Status",
    "WarmStart",
    "check_derivatives",
    "from_networkx",
    "minimize",
    "solve",
    "solve_many",
]

# Names load on first use, so that the command can give its version without importing Numba.
_HOMES = {
    "_interfaces.networkx": ("GraphModel", "GraphSolution", "from_networkx"),
    "_interfaces.scenarios": ("Failure", "solve_many"),
    "_interfaces.scipy": ("minimize",),
    "network": ("OUTSIDE", "Network"),
}
_PACKAGES = "io", "linalg", "models", "network", "solvers"

if not TYPE_CHECKING:  # a type checker would otherwise accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name in _PACKAGES:
            return importlib.import_module(f"nnclib.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'nnclib' has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), "solvers")
        globals()[name] = getattr(importlib.import_module(f"nnclib.{home}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, *_PACKAGES})
