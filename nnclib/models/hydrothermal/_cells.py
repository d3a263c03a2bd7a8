"""Nonlinear rows: a sum of cells less one arc. A cell is a function of a few arcs."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._builder import Entries, Numbering, take
from nnclib.models.hydrothermal._production import SECOND, Level, Production
from nnclib.models.hydrothermal._tables import NONE

Input = tuple[int, Ints, Floats]
"""One of the variables q, v and s, and for each cell an arc that adds to it, with its weight."""


class _Refill:
    """A sparse matrix of fixed pattern whose entries are a linear map of some vector."""

    def __init__(self, entries: Entries, shape: tuple[int, int], n_sources: int) -> None:
        """Each entry's row is a position in the flattened matrix, and its column a source."""
        position, source, weight = entries.triplets()
        used, slot = np.unique(position, return_inverse=True)
        self._map = sp.csr_array((weight, (slot, source)), (len(used), n_sources))
        self._empty = sp.csr_array((np.ones(len(used)), np.divmod(used, shape[1])), shape)

    def __call__(self, sources: Floats) -> sp.csr_array:
        matrix = sp.csr_array(self._empty)  # much quicker than checking the pattern again
        matrix.indices, matrix.indptr = matrix.indices.copy(), matrix.indptr.copy()
        matrix.data = self._map @ sources
        return matrix


class CellRows:
    """``bounds[0] <= sum of a row's cells - its arc <= bounds[1]``, with exact derivatives.

    ``rows`` holds each row's arc as its value, and ``row`` has the row of each cell. A cell's
    q, v and s are its column of ``offset`` plus its ``inputs``.
    """

    def __init__(
        self,
        function: Production | Level,
        rows: Numbering,
        row: Ints,
        inputs: Sequence[Input],
        offset: Floats,
        bounds: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self._production, self.rows, self._row = function, rows, row
        self._inputs, self._offset, self._bounds = inputs, offset, bounds
        self._outputs = rows.values()[0].astype(int)

    def constraint(self, n_arcs: int) -> NonlinearConstraint:
        """The rows, once every arc is numbered."""
        n_cells, n_rows = len(self._row), self.rows.size
        cell, gather, first, second = np.arange(n_cells), Entries(), Entries(), Entries()

        def position(row: Ints, column: Ints) -> Ints:
            return np.where((row == NONE) | (column == NONE), NONE, row * n_arcs + column)

        for variable, arcs, weight in self._inputs:
            gather.add(variable * n_cells + cell, weight, arcs)
            first.add(position(self._row, arcs), weight, variable * n_cells + cell)
        first.add(position(np.arange(n_rows), self._outputs), -1.0, 3 * n_cells)
        for (i, left, weight), (j, right, other) in product(self._inputs, repeat=2):
            if (pair := SECOND.get((min(i, j), max(i, j)))) is not None:
                second.add(position(left, right), weight * other, pair * n_cells + cell)
        self._gather = gather.matrix(3 * n_cells, n_arcs)
        self._jacobian = _Refill(first, (n_rows, n_arcs), 3 * n_cells + 1)
        self._hessian = _Refill(second, (n_arcs, n_arcs), len(SECOND) * n_cells)
        return NonlinearConstraint(self._fun, *self._bounds, jac=self._jac, hess=self._hess)

    def point(self, x: Floats) -> Floats:
        """Each cell's q, v and s."""
        return self._offset + (self._gather @ x).reshape(3, -1)

    def _fun(self, x: Floats) -> Floats:
        power = self._production.value(self.point(x))
        return np.bincount(self._row, power) - take(x, self._outputs)

    def _jac(self, x: Floats) -> sp.csr_array:
        return self._jacobian(np.append(self._production.gradient(self.point(x)), 1.0))

    def _hess(self, x: Floats, weights: Floats) -> sp.csr_array:
        return self._hessian((self._production.hessian(self.point(x)) * weights[self._row]).ravel())

    def curved_arcs(self, is_chosen: Flags) -> Ints:
        """The arcs on which the cells of some rows depend."""
        cells = is_chosen[self._row]
        arcs = np.concatenate([arcs[cells & (weight != 0)] for _, arcs, weight in self._inputs])
        return arcs[arcs != NONE]
