"""Checking where the user asks a solve to begin."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnclib._checks import Floats, Ints, as_floats
from nnclib.network import Network
from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._result import Result, WarmStart


def structure_of(network: Network) -> str:
    """A digest of which nodes each arc joins."""
    ends = np.concatenate([network.tail, network.head]).astype("<i8", copy=False)
    return f"{network.n_nodes}-{network.n_arcs}-{zlib.crc32(ends.data):08x}"


@dataclass
class Guess:
    """Any of a point, the basic variables, prices and an elimination order."""

    structure: str
    x: Floats | None = None
    basic: Ints | None = None
    prices: Floats | None = None
    node_prices: Floats | None = None  # not those of a result that failed
    order: Ints | None = None
    is_warm: bool = False

    @classmethod
    def at(cls, network: Network, x0: ArrayLike | None, warm_start: Any) -> "Guess":
        """The point alone, which is all that can be checked before any function is called."""
        structure = structure_of(network)
        if warm_start is None:
            return cls(structure, None if x0 is None else as_floats("x0", x0, network.n_arcs))
        if x0 is not None:
            raise ValueError("give x0 or warm_start, not both")
        if not isinstance(warm_start, Result | WarmStart):
            raise TypeError(
                f"warm_start must be a Result or a WarmStart, not {type(warm_start).__name__}; "
                "pass a plain point as x0"
            )
        if isinstance(warm_start, Result) and warm_start.structure not in ("", structure):
            raise ValueError(
                "warm_start comes from a network of another structure: its nodes or arcs differ"
            )
        return cls(structure, as_floats("warm_start.x", warm_start.x, network.n_arcs))

    def complete(self, functions: Functions, warm_start: Result | WarmStart | None) -> None:
        """Take the rest of a warm start, now that the rows and the units are known."""
        self.x = None if self.x is None else self.x / functions.unit
        if warm_start is None:
            return
        self.is_warm = True
        network, basis = functions.problem.network, warm_start.basis
        if warm_start.constraint_prices is not None:
            self.prices = _join(
                "warm_start.constraint_prices", warm_start.constraint_prices, functions
            )
        if basis is not None:
            flags = [
                as_floats("warm_start.basis.arcs", basis.arcs, network.n_arcs),
                _join("warm_start.basis.rows", basis.rows, functions),
            ]
            if basis.nodes is not None:
                flags.append(as_floats("warm_start.basis.nodes", basis.nodes, network.n_nodes))
            # A solve that was stopped in the barrier has no basis yet, only slacks.
            if flags[0].any() or getattr(warm_start, "success", False):
                self.basic = np.flatnonzero(np.concatenate(flags))
        self.order = warm_start._elimination_order
        if warm_start.node_prices is not None and getattr(warm_start, "success", True):
            self.node_prices = functions.node_unit * as_floats(
                "warm_start.node_prices", warm_start.node_prices, network.n_nodes
            )

    def all_prices(self, row_scale: Floats) -> Floats | None:
        """The prices of the nodes and then of the scaled rows, if both are known."""
        if self.node_prices is None or self.prices is None:
            return None
        return np.concatenate([self.node_prices, self.prices / row_scale])


def _join(name: str, arrays: Any, functions: Functions) -> Floats:
    sizes = [span.stop - span.start for span in functions.spans]
    if (given := [np.size(each) for each in arrays]) != sizes:
        raise ValueError(
            f"{name} is for constraints with {given} rows, but this problem's have {sizes}: "
            "the warm start comes from another structure"
        )
    return as_floats(name, np.concatenate([[], *arrays]))
