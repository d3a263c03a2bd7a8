"""Sparse LDL' of symmetric quasi-definite matrices."""

from typing import Any

import numpy as np

from nnclib._checks import Floats, Ints, Offsets, as_indices
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, IntsOut, kernel
from nnclib._runs import starts
from nnclib.linalg._ldl.arrangement import arrange, permuted
from nnclib.linalg._ldl.left_looking import LeftLooking
from nnclib.linalg._ldl.ordering import minimum_degree
from nnclib.linalg._ldl.panels import Panels
from nnclib.linalg._ldl.sparse_columns import SparseColumns
from nnclib.linalg._ldl.supernodes import SPARSE
from nnclib.linalg._pacer import Pacer, Poll
from nnclib.linalg._sparse import SparseRows


class SparseLDL(Block):
    """``P (K + diag(shift)) P' = L D L'`` for one symmetric pattern and many sets of values.

    Only the lower triangle of ``matrix`` is read. The constructor finds P by
    ``minimum_degree``, unless an ``order`` is given, and the pattern of L. There is no pivoting,
    so K should be definite or quasi-definite, as a regularised KKT matrix is. Long columns
    of L with like patterns are moved together, which adds no fill, and factored densely, on
    as many cores as ``OMP_NUM_THREADS`` allows. The result does not depend on their number.
    ``factorize`` takes the time of about ``operations`` sparse multiplications, and ``solve``
    twice ``nonzeros``. During a long analysis or factorisation ``poll`` is called several times
    a second, and may raise an exception to stop it.

    >>> matrix = SparseRows([[4.0, 2.0], [2.0, -1.0]])
    >>> ldl, vector = SparseLDL(matrix), np.array([6.0, 1.0])
    >>> ldl.factorize(matrix.value, np.zeros(2))  # the number of negative pivots
    1
    >>> ldl.solve(vector)
    >>> vector
    array([1., 1.])
    """

    size: int
    nonzeros: int
    operations: float
    is_factored: bool
    order: Ints
    _split: int  # columns before this are sparse, and the rest are in panels
    _columns: SparseColumns
    _panels: Panels  # whose entries begin with the sparse columns' and end with the diagonal
    _left_looking: LeftLooking
    _pacer: Pacer
    _entry_place: Offsets  # where among those each entry of the matrix goes
    _work: Floats

    def __init__(self, matrix: Any, order: Any = None, *, poll: Poll = None) -> None:
        matrix = matrix if isinstance(matrix, SparseRows) else SparseRows(matrix)
        size = matrix.n_rows
        if matrix.n_columns != size:
            raise ValueError(f"matrix is {size} by {matrix.n_columns}, not square")
        chosen: Any = minimum_degree(matrix, poll=poll) if order is None else order
        order = as_indices("order", chosen, 0, size, size)
        if not np.bincount(order, minlength=size).all():
            raise ValueError("order must name each row once")
        order, below, supernode, operations = arrange(matrix, order, pacer := Pacer(poll))
        split = int(supernode.searchsorted(SPARSE, "right"))
        lengths = below[:split]
        start, products = starts(lengths), starts(lengths * (lengths - 1) // 2)
        panels = Panels(supernode[split:], below[split:], start[-1], size)
        self._bind(
            size=size,
            nonzeros=below.sum(),
            operations=operations,
            order=order,
            _split=split,
            _columns=SparseColumns(lengths, products[-1], pacer),
            _panels=panels,
            _left_looking=LeftLooking(panels, pacer),
            _pacer=pacer,
            _entry_place=np.full(matrix.nonzeros, panels.waste, np.uint32),
            _work=np.empty(size + 1),
        )
        work = np.full((3, size), -1)
        self._lay_out(permuted(matrix, order), start, start.copy(), products, *work)

    def watch(self, poll: Poll) -> None:
        """Have later factorisations call this ``poll``, or with None nothing."""
        self._pacer.watch(poll)

    @kernel
    def _lay_out(
        self,
        rows: SparseRows,
        start: Ints,
        filled: IntsOut,
        products: IntsOut,
        place: IntsOut,
        found: IntsOut,
        last_row: IntsOut,
    ) -> None:
        """Go through L by rows, to list each column's entries and place everything.

        A sparse column's first entry names its parent.
        """
        index, split = self._columns.index, self._split
        dense_place = place[split:]
        for row in range(self.size):
            count, last_row[row] = 0, row
            if row >= split:
                self._panels.include(row - split, row - split, dense_place)
            place[row] = len(self._panels.entries) - self.size + row
            for at in range(rows.start[row], rows.start[row + 1]):
                column = rows.index[at]
                while column < split and last_row[column] != row:
                    index[filled[column]], place[column] = row, filled[column]
                    filled[column], last_row[column] = filled[column] + 1, row
                    found[count], count = column, count + 1
                    column = np.int64(index[start[column]])
                if split <= column < row:
                    self._panels.include(row - split, column - split, dense_place)
                self._entry_place[int(rows.value[at])] = place[rows.index[at]]
            self._pacer.spend(10.0 * count + (row - split if row > split else 0))
            for column in found[:count]:
                done = products[column]
                for at in range(start[column], filled[column] - 1):
                    self._columns.product_place[done], done = place[index[at]], done + 1
                products[column] = done

    @kernel
    def factorize(self, values: Floats, shift: Floats) -> int:
        """Factor with these ``values``, in the order of the matrix's own; count negative pivots.

        A pivot lost in rounding, as that of a redundant constraint is, takes the sign of its
        ``shift`` and the size of the rounding. Returns -1 if a pivot is zero or not finite.
        """
        if len(values) != len(self._entry_place) or len(shift) != self.size:
            raise ValueError("SparseLDL.factorize: a vector has the wrong length")
        value, terms, split = self._panels.entries, self._work, self._split
        diagonal, self.is_factored = value[len(value) - self.size :], False
        for at in range(len(value)):
            value[at] = 0.0
        for at in range(len(values)):
            value[self._entry_place[at]] += values[at]
        for row in range(self.size):
            added = shift[self.order[row]]
            diagonal[row] += added
            terms[row] = np.copysign(diagonal[row], added + 0.0)  # the sum makes -0.0 positive
        self._columns.factorize(value, diagonal, terms)
        self._left_looking.factorize(diagonal[split:], terms[split:])
        negatives = n_sound = 0
        for row in range(self.size):
            negatives += diagonal[row] < 0.0
            n_sound += (abs(diagonal[row]) > 0.0) & (abs(diagonal[row]) < np.inf)
        self.is_factored = n_sound == self.size
        return negatives if self.is_factored else -1

    @kernel
    def solve(self, vector: FloatsOut) -> None:
        """Overwrite ``b`` with the ``x`` of ``(K + diag(shift)) x = b``."""
        if len(vector) != self.size:
            raise ValueError("SparseLDL.solve: the vector has the wrong length")
        if not self.is_factored:
            raise ValueError("SparseLDL.solve: there is no factor until factorize has succeeded")
        work, value, split = self._work, self._panels.entries, self._split
        inverse = value[len(value) - self.size :]
        for row in range(self.size):
            work[row] = vector[self.order[row]]
        self._columns.forward(value, work)
        self._panels.forward(work[split:])
        self._panels.backward(inverse[split:], work[split:])
        self._columns.backward(value, inverse, work)
        for row in range(self.size):
            vector[self.order[row]] = work[row]
