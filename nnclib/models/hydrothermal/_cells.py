"""Nonlinear rows: a sum of cells less one arc. A cell is a function of a few arcs."""

import copy
from collections.abc import Sequence
from itertools import product
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

from nnclib._autodiff.traced import Traced
from nnclib.linalg import SparseRows
from nnclib.models._rows import Flags, Floats, Ints
from nnclib.models.hydrothermal._builder import Entries, Numbering, take
from nnclib.models.hydrothermal._formula import FIRST, JET, SECOND, VALUE, Formula
from nnclib.models.hydrothermal._refill import Refill
from nnclib.models.hydrothermal._tables import NONE

Input = tuple[int, Ints, Floats]
"""One of the variables q, v and s, and for each cell an arc that adds to it, with its weight."""

# A jet's rows from this one on are second derivatives.
CURVED = min(SECOND.values())


class CellRows:
    """``bounds[0] <= sum of a row's cells - its arc <= bounds[1]``, with exact derivatives.

    ``rows`` holds each row's arc as its value. ``record`` has each cell's place in the ``formula``,
    and ``row`` its row. A cell's q, v and s are its column of ``offset`` plus its ``inputs``.

    The solvers read these as ``OwnRows``, and everyone else through the SciPy ``constraint``.
    """

    def __init__(
        self,
        formula: Formula,
        record: Ints,
        rows: Numbering,
        row: Ints,
        inputs: Sequence[Input],
        offset: Floats,
        bounds: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self._formula, self._record, self.rows, self._row = formula, record, rows, row
        self._inputs, self._offset, self._bounds = inputs, offset, bounds
        self._outputs = rows.values()[0].astype(int)
        self._latest: tuple[Floats, Floats] | None = None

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
            if pair := SECOND.get((min(i, j), max(i, j))):
                second.add(position(left, right), weight * other, (pair - CURVED) * n_cells + cell)
        self._gather = gather.matrix(3 * n_cells, n_arcs)
        self._jacobian = Refill.of(first, n_rows, n_arcs)
        self._hessian = Refill.of(second, n_arcs, n_arcs)
        return NonlinearConstraint(self.fun, *self._bounds, jac=self.jac, hess=self.hess)

    def fun(self, x: Floats) -> Floats:
        """The value of each row."""
        if isinstance(x, Traced):
            cells = self._formula.traced(self._record, self._point(x))
        else:
            cells = self._jet(x)[VALUE]
        return np.bincount(self._row, cells, self.rows.size) - take(x, self._outputs)

    def jac(self, x: Floats) -> sp.csr_array:
        """The Jacobian, for SciPy."""
        return self.own_jacobian(x).to_scipy()

    def hess(self, x: Floats, weights: Floats) -> sp.csr_array:
        """The Hessian of ``weights @ fun``, for SciPy."""
        return self.own_hessian(x, weights).to_scipy()

    def own_jacobian(self, x: Floats) -> SparseRows:
        """The Jacobian."""
        return self._jacobian(np.append(self._jet(x)[FIRST:CURVED], 1.0))

    def own_hessian(self, x: Floats, weights: Floats) -> SparseRows:
        """The Hessian of ``weights @ fun``, which is exactly symmetric."""
        return self._hessian((self._jet(x)[CURVED:] * weights[self._row]).ravel())

    def narrowed(self, is_wanted: Flags) -> Self:
        """A copy without the cells of the other rows."""
        kept, cells = copy.copy(self), np.flatnonzero(is_wanted[self._row])
        sources = (len(self._row) * np.arange(JET - CURVED)[:, None] + cells).ravel()
        first = sources[: 3 * len(cells)]
        kept._record, kept._row, kept._latest = self._record[cells], self._row[cells], None
        kept._gather, kept._offset = self._gather[first], self._offset[:, cells]
        kept._jacobian = self._jacobian.narrowed(np.append(first, 3 * len(self._row)))
        kept._hessian = self._hessian.narrowed(sources)
        return kept

    def restricted(self, rows: Ints, arcs: Ints, x: Floats) -> "CellRows":
        """Some rows, up to a constant, as functions of some arcs. The others stay at ``x``."""
        row, place = np.full(self.rows.size, NONE), np.full(len(x) + 1, NONE)
        row[rows], place[arcs], held = np.arange(len(rows)), np.arange(len(arcs)), x.copy()
        cells, held[arcs] = np.flatnonzero(row[self._row] != NONE), 0.0
        inputs = [(k, place[each[cells]], weight[cells]) for k, each, weight in self._inputs]
        numbering = Numbering(1, str)
        numbering.add("", [], True, place[self._outputs[rows]])
        record, offset = self._record[cells], self._point(held)[:, cells]
        return CellRows(self._formula, record, numbering, row[self._row[cells]], inputs, offset)

    def curved_arcs(self, is_chosen: Flags) -> Ints:
        """The arcs on which the cells of some rows depend."""
        cells = is_chosen[self._row]
        arcs = np.concatenate([arcs[cells & (weight != 0)] for _, arcs, weight in self._inputs])
        return arcs[arcs != NONE]

    def _point(self, x: Floats) -> Floats:
        return self._offset + (self._gather @ x).reshape(3, -1)

    def _jet(self, x: Floats) -> Floats:
        """A solver asks for the value and both derivatives in turn, so the last jet is kept."""
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], x):
            latest = self._latest = np.array(x), self._formula.jet(self._record, self._point(x))
        return latest[1]
