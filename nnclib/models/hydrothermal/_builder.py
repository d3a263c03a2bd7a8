"""Assembling a problem from blocks of nodes, arcs and rows, each one periods by items."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint

from nnclib.models._rows import Floats, Ints, Names
from nnclib.models.hydrothermal._tables import NONE
from nnclib.network import Network
from nnclib.solvers import Quadratic


def take(values: ArrayLike, index: Ints, missing: float = 0.0) -> Floats:
    """``values[index]``, with ``missing`` where the index is ``NONE``."""
    padded = np.concatenate([np.ravel(values), [missing]]) if index.size else np.empty(0)
    return padded[index]


def _stacked(shape: tuple[int, ...], *arrays: ArrayLike, dtype: type = float) -> Any:
    """A flat row for each array, broadcast to ``shape``. Quicker than ``broadcast_arrays``."""
    stack: Any = np.empty((len(arrays), *shape), dtype)
    for row, array in enumerate(arrays):
        stack[row] = array
    return stack.reshape(len(arrays), -1)


class Block(NamedTuple):
    """One quantity of several items, and its index (or ``NONE``) in each period.

    ``kind`` is a phrase with a {} for the item. Saved warm starts are matched on it, so a new
    wording costs them this block. A block of the horizon's end has no axis of periods.
    """

    kind: str
    items: Sequence[str]
    places: Ints


class Numbering:
    """Numbers the nodes, the arcs or the rows block by block, and keeps a few values for each."""

    def __init__(self, n_values: int, period_name: Callable[[int], str]) -> None:
        self.size, self._period_name = 0, period_name
        self.blocks: list[Block] = []
        self._starts: list[int] = []
        self._cells: list[Ints] = []
        self._values = [np.empty((n_values, 0))]

    def add(self, kind: str, items: Sequence[str], where: ArrayLike, *values: ArrayLike) -> Ints:
        """Number the places at which ``where`` holds, in the shape of all the arguments."""
        places = np.full(np.broadcast(where, *values).shape, NONE)
        if places.size and np.count_nonzero(where):
            arrays = _stacked(places.shape, where, *values)
            cells = np.flatnonzero(arrays[0])
            places.flat[cells] = np.arange(self.size, self.size + len(cells))
            self.blocks.append(Block(kind, items, places))
            self._starts.append(self.size)
            self._cells.append(cells)
            self._values.append(arrays[1:].take(cells, axis=1))
            self.size += len(cells)
        return places

    def values(self) -> Floats:
        """One array for each of the values given to ``add``."""
        return np.concatenate(self._values, axis=1)

    def names(self) -> Names:
        """Such as ``the spill of Lake in hour 3``."""
        return Names(self.size, self._name)

    def _name(self, number: int) -> str:
        block = bisect_right(self._starts, number) - 1
        kind, items, places = self.blocks[block]
        period, item = divmod(int(self._cells[block][number - self._starts[block]]), len(items))
        when = f"in {self._period_name(period)}" if places.ndim == 2 else "at the end"
        return f"{kind.format(items[item])} {when}"


class Entries:
    """The terms of a sparse matrix or vector. Repeats add up, and a ``NONE`` index drops one."""

    def __init__(self) -> None:
        self._parts: list[list[Any]] = [[np.empty(0, int), np.empty(0, int), np.empty(0)]]

    def add(self, row: ArrayLike, value: ArrayLike, column: ArrayLike = 0) -> None:
        """Add terms, in the shape of all the arguments."""
        is_kept = np.not_equal(row, NONE) & np.not_equal(column, NONE) & np.not_equal(value, 0)
        if len(kept := np.flatnonzero(is_kept)):
            places = _stacked(is_kept.shape, row, column, dtype=int).take(kept, axis=1)
            self._parts.append([*places, _stacked(is_kept.shape, value)[0, kept]])

    def triplets(self) -> list[Any]:
        """The rows, columns and values."""
        return [np.concatenate(part) for part in zip(*self._parts, strict=True)]

    def matrix(self, n_rows: int, n_columns: int) -> sp.csr_array:
        """The terms as a matrix."""
        rows, columns, values = self.triplets()
        return sp.csr_array((values, (rows, columns)), (n_rows, n_columns))

    def vector(self, size: int) -> Floats:
        """The sum of each row."""
        rows, _, values = self.triplets()
        return np.bincount(rows, values, size).astype(float)


class Builder:
    """A network with a quadratic cost and linear rows, in the making."""

    def __init__(self, period_name: Callable[[int], str]) -> None:
        self.nodes = Numbering(1, period_name)
        """Each has a supply."""
        self.arcs = Numbering(5, period_name)
        self.rows = Numbering(2, period_name)
        """Each has a lower and an upper bound."""
        self.supply, self.terms, self.curvature = Entries(), Entries(), Entries()
        self.constant = 0.0

    def add_arcs(
        self,
        kind: str,
        items: Sequence[str],
        ends: tuple[ArrayLike, ArrayLike],
        lower: ArrayLike,
        upper: ArrayLike,
        cost: ArrayLike = 0.0,
    ) -> Ints:
        """Add arcs from ``ends[0]`` to ``ends[1]``, leaving out those fixed at zero."""
        is_open = np.not_equal(lower, 0) | np.not_equal(upper, 0)
        return self.arcs.add(kind, items, is_open, *ends, lower, upper, cost)

    def finish(self) -> tuple[Network, Quadratic, LinearConstraint]:
        """The three parts of a problem."""
        tail, head, lower, upper, cost = self.arcs.values()
        supply = self.nodes.values()[0] + self.supply.vector(self.nodes.size)
        names = self.nodes.names(), self.arcs.names()
        network = Network(tail.astype(int), head.astype(int), supply, lower, upper, *names)
        size = network.n_arcs
        objective = Quadratic(cost, self.curvature.matrix(size, size), self.constant)
        rows = LinearConstraint(self.terms.matrix(self.rows.size, size), *self.rows.values())
        return network, objective, rows
