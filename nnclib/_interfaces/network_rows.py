"""Finds the conservation rows hidden among linear equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint

from nnclib.models._rows import Names
from nnclib.network import OUTSIDE, Network
from nnclib.solvers import Objective, Problem, Quadratic, Result


class NetworkRows(NamedTuple):
    """Row ``rows[i]`` times ``scale[i]`` is node i's row in the incidence matrix of the arcs."""

    rows: NDArray[np.int64]
    scale: NDArray[np.float64]
    tail: NDArray[np.int64]
    head: NDArray[np.int64]


class Split:
    """SciPy constraints, with the network rows taken out of the linear ones.

    ``row_name(constraint, row)`` names a linear row in messages, and ``variable_name`` a variable.
    """

    def __init__(
        self,
        constraints: list[Any],
        n_variables: int,
        row_name: Callable[[int, int], str] = "constraint {} row {}".format,
        variable_name: Callable[[int], str] = "x[{}]".format,
    ) -> None:
        self._constraints, self._row_name = constraints, row_name
        self._variables = Names(n_variables, variable_name)
        self._linear = [n for n, c in enumerate(constraints) if isinstance(c, LinearConstraint)]
        linear = [constraints[number] for number in self._linear]
        blocks = [sp.csr_array(each.A, dtype=float) for each in linear]
        self._starts = np.cumsum([0] + [block.shape[0] for block in blocks])
        self._matrix = sp.vstack([sp.csr_array((0, n_variables)), *blocks], format="csr")
        self._matrix.sum_duplicates()
        self._matrix.eliminate_zeros()
        self._lower = np.concatenate([[], *(each.lb for each in linear)])
        self._upper = np.concatenate([[], *(each.ub for each in linear)])
        is_equation = (self._lower == self._upper) & np.isfinite(self._lower)
        self._found = find_network_rows(self._matrix, is_equation)
        self._side = np.setdiff1d(np.arange(len(self._lower)), self._found.rows)

    def problem(
        self, objective: Objective | Quadratic, lower: Any, upper: Any, row_names: Any = None
    ) -> Problem:
        """The problem with these bounds. ``row_names`` serves for the nonlinear constraints."""
        (rows, scale, tail, head), side = self._found, self._side
        supply = scale * self._lower[rows]
        network = Network(tail, head, supply, lower, upper, self._names(rows), self._variables)
        # Each constraint keeps its place, so that messages number them as the user does.
        constraints = list(self._constraints)
        names = list(row_names or [None] * len(constraints))
        for number, left in zip(self._linear, self._by_constraint(side), strict=True):
            bounds = self._lower[left], self._upper[left]
            constraints[number] = LinearConstraint(self._matrix[left], *bounds)
            names[number] = self._names(left)
        return Problem(network, objective, constraints, names)

    def prices(self, result: Result) -> list[NDArray[np.float64]]:
        """The prices of each constraint as it was given, network rows included."""
        prices, stacked = list(result.constraint_prices), np.zeros(len(self._lower))
        stacked[self._found.rows] = self._found.scale * result.node_prices
        stacked[self._side] = np.concatenate([[], *(prices[number] for number in self._linear)])
        for place, number in enumerate(self._linear):
            prices[number] = stacked[self._starts[place] : self._starts[place + 1]]
        return prices

    def _by_constraint(self, rows: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        return np.split(rows, np.searchsorted(rows, self._starts))[1:-1]

    def _names(self, rows: NDArray[np.int64]) -> Names:
        place = np.searchsorted(self._starts, rows, side="right") - 1
        row = rows - self._starts[place]
        return Names(len(rows), lambda i: self._row_name(self._linear[place[i]], row[i]))


def find_network_rows(matrix: sp.csr_array, is_equation: NDArray[np.bool_]) -> NetworkRows:
    """Choose equations that, once scaled, leave at most one +1 and one -1 in each column.

    ``matrix`` has no stored zeros or duplicates. The largest such set is NP-hard to find, so
    rows are taken greedily, in nearly linear time, starting with those least in others' way.
    """
    n_rows, n_columns = matrix.shape
    count = np.diff(matrix.indptr)
    row_of = np.repeat(np.arange(n_rows), count)
    size = np.abs(matrix.data)
    is_uneven = np.bincount(row_of, size != size[matrix.indptr[row_of]], n_rows) > 0
    is_candidate = is_equation & (count > 0) & ~is_uneven
    crowd = np.bincount(matrix.indices, is_candidate[row_of], n_columns)
    excess = np.bincount(row_of, np.maximum(crowd - 2, 0)[matrix.indices], n_rows)
    order = np.lexsort((count, excess / np.maximum(count, 1)))
    signs = _Signs(n_rows, n_columns)
    taken = []
    for row in order[is_candidate[order]].tolist():
        span = slice(*matrix.indptr[row : row + 2])
        if signs.admit(row, matrix.indices[span].tolist(), (matrix.data[span] < 0).tolist()):
            taken.append(row)
    rows = np.sort(np.array(taken, dtype=np.int64))
    scale = np.array([-1.0 if signs.find(row)[1] else 1.0 for row in rows.tolist()])
    scale /= size[matrix.indptr[rows]]
    entries = matrix[rows].tocoo()
    tail, head = np.full((2, n_columns), OUTSIDE)
    leaves = entries.data * scale[entries.row] > 0
    tail[entries.col[leaves]], head[entries.col[~leaves]] = (
        entries.row[leaves],
        entries.row[~leaves],
    )
    return NetworkRows(rows, scale, tail, head)


class _Signs:
    """Union-find over the rows taken, recording whether each is negated relative to its parent."""

    def __init__(self, n_rows: int, n_columns: int) -> None:
        self._parent, self._is_negated = list(range(n_rows)), [False] * n_rows
        self._entries: list[list[tuple[int, bool]]] = [[] for _ in range(n_columns)]

    def find(self, row: int) -> tuple[int, bool]:
        """The root of a row's group, and whether the row is negated relative to it."""
        path = []
        while self._parent[row] != row:
            path.append(row)
            row = self._parent[row]
        is_negated = False
        for each in reversed(path):
            is_negated ^= self._is_negated[each]
            self._parent[each], self._is_negated[each] = row, is_negated
        return row, is_negated

    def admit(self, row: int, columns: list[int], is_negative: list[bool]) -> bool:
        """Take a row if the groups that it meets can be negated so as to oppose its signs."""
        negate: dict[int, bool] = {}
        for column, sign in zip(columns, is_negative, strict=True):
            if len(self._entries[column]) == 2:
                return False
            for other, other_sign in self._entries[column]:
                root, is_negated = self.find(other)
                clashes = (other_sign ^ is_negated) == sign
                if negate.setdefault(root, clashes) != clashes:
                    return False
        for root, clashes in negate.items():
            self._parent[root], self._is_negated[root] = row, clashes
        for column, sign in zip(columns, is_negative, strict=True):
            self._entries[column].append((row, sign))
        return True
