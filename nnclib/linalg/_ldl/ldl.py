"""Sparse LDL' of symmetric quasi-definite matrices."""

from typing import Any

import numpy as np

from nnclib._checks import Floats, Ints, Offsets, as_indices
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, IntsOut, kernel
from nnclib.linalg._ldl.ordering import minimum_degree
from nnclib.linalg._ldl.pacer import Pacer, Poll
from nnclib.linalg._ldl.panels import Panels, sound_pivot, starts
from nnclib.linalg._ldl.supernodes import SPARSE, find_supernodes
from nnclib.linalg._sparse import SparseRows

# Sparse columns are grouped by subtrees of about this many, which fit in the processor's cache.
NEIGHBOURS = 16384


class SparseLDL(Block):
    """``P (K + diag(shift)) P' = L D L'`` for one symmetric pattern and many sets of values.

    Only the lower triangle of ``matrix`` is read. The constructor finds P by
    ``minimum_degree``, unless an ``order`` is given, and the pattern of L. There is no pivoting,
    so K should be definite or quasi-definite, as a regularised KKT matrix is. Long columns
    of L with like patterns are moved together, which adds no fill, and factored by BLAS.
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
    _panels: Panels
    _pacer: Pacer
    _start: Offsets
    _index: Offsets
    _value: Floats  # the sparse columns, each led by its inverse pivot; the panels; a spare
    _entry_place: Offsets  # where in _value each entry of the matrix goes,
    _diagonal_place: Offsets  # each shift,
    _product_place: Offsets  # and each product of two entries of a sparse column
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
        rows = _permuted(matrix, order)
        parent, below = np.empty(size, np.int64), np.zeros(size, np.int64)
        pacer, group = Pacer(poll), np.empty(size, np.int64)
        _find_tree(rows, parent, below, group, pacer)
        supernode, operations = find_supernodes(parent, below)
        _postorder(parent, group, np.ones(size, np.int64))
        group = np.where(supernode == SPARSE, group // NEIGHBOURS - size, supernode)
        if (group[:-1] > group[1:]).any():
            moved = np.argsort(group, kind="stable")
            order, below, supernode = order[moved], below[moved], supernode[moved]
            rows = _permuted(matrix, order)
        split = int(supernode.searchsorted(SPARSE, "right"))
        panels, lengths = Panels(supernode[split:], below[split:], pacer), below[:split] + 1
        start, products = starts(lengths), starts(lengths * (lengths - 1) // 2)
        n_values = start[-1] + panels.n_entries + 1
        if n_values >= 2**32:
            raise MemoryError(f"the factor L would have {n_values} entries, which is too many")
        self._bind(
            size=size,
            nonzeros=below.sum(),
            operations=operations,
            order=order,
            _split=split,
            _panels=panels,
            _pacer=pacer,
            _start=start.astype(np.uint32),
            _index=np.empty(start[-1], np.uint32),
            _value=np.zeros(n_values),
            _entry_place=np.full(matrix.nonzeros, n_values - 1, np.uint32),
            _diagonal_place=np.empty(size, np.uint32),
            _product_place=np.empty(products[-1], np.uint32),
            _work=np.empty(size),
        )
        self._lay_out(rows, start, products, *np.empty((2, size), np.int64))

    def watch(self, poll: Poll) -> None:
        """Have later factorisations call this ``poll``, or with None nothing."""
        self._pacer.watch(poll)

    @kernel
    def _lay_out(
        self, rows: SparseRows, filled: IntsOut, products: IntsOut, place: IntsOut, found: IntsOut
    ) -> None:
        """Go through L by rows, to list each column's entries and place everything.

        A sparse column's first entry names its parent, and its last says if this row has one.
        """
        index, start, split = self._index, self._start, self._split
        dense_place, offset = place[split:], len(index)
        for row in range(self.size):
            count = 0
            if row < split:
                index[filled[row]], place[row] = row, filled[row]
                filled[row] += 1
            else:
                self._panels.include(row - split, row - split, offset, dense_place)
            for at in range(rows.start[row], rows.start[row + 1]):
                column = rows.index[at]
                while column < split and index[filled[column] - 1] != row:
                    index[filled[column]], place[column] = row, filled[column]
                    filled[column] += 1
                    found[count], count = column, count + 1
                    column = np.int64(index[start[column] + 1])
                if split <= column < row:
                    self._panels.include(row - split, column - split, offset, dense_place)
                self._entry_place[int(rows.value[at])] = place[rows.index[at]]
            self._diagonal_place[row] = place[row]
            self._pacer.spend(10.0 * count + (row - split if row > split else 0))
            for column in found[:count]:
                others = index[start[column] + 1 : filled[column]]
                places = self._product_place[products[column] :]
                for k in range(len(others)):
                    places[k] = place[others[k]]
                products[column] += len(others)

    @kernel
    def factorize(self, values: Floats, shift: Floats) -> int:
        """Factor with these ``values``, in the order of the matrix's own; count negative pivots.

        A pivot lost in rounding, as that of a redundant constraint is, takes the sign of its
        ``shift`` and the size of the rounding. Returns -1 if a pivot is zero or not finite.
        """
        if len(values) != len(self._entry_place) or len(shift) != self.size:
            raise ValueError("SparseLDL.factorize: a vector has the wrong length")
        value, terms, split, self.is_factored = self._value, self._work, self._split, False
        for at in range(len(value)):
            value[at] = 0.0
        for at in range(len(values)):
            value[self._entry_place[at]] += values[at]
        for row in range(self.size):
            at, added = self._diagonal_place[row], shift[self.order[row]]
            value[at] += added
            terms[row] = np.copysign(value[at], added + 0.0)  # the sum makes -0.0 positive
        self._eliminate_sparse_columns()
        self._panels.factorize(value[len(self._index) :], terms[split:])
        negatives, failed = 0, False
        for row in range(self.size):
            pivot = value[self._start[row]] if row < split else self._panels.pivots[row - split]
            negatives += pivot < 0.0
            failed |= not 0.0 < abs(pivot) < np.inf
        self.is_factored = not failed
        return -1 if failed else negatives

    @kernel
    def _eliminate_sparse_columns(self) -> None:
        value, terms, places = self._value, self._work, self._product_place
        done = counted = 0
        for column in range(self._split):
            first, end = np.int64(self._start[column]), np.int64(self._start[column + 1])
            value[first] = inverse = 1.0 / sound_pivot(value[first], terms[column])
            for at in range(first + 1, end):
                entry, row = value[at], self._index[at]
                value[at] = multiplier = entry * inverse
                terms[row] += np.copysign(multiplier * entry, terms[row])
                for other in range(first + 1, at + 1):
                    value[places[done]] -= value[other] * entry
                    done += 1
            if column % NEIGHBOURS == NEIGHBOURS - 1:
                self._pacer.spend(float(done - counted))
                counted = done

    @kernel
    def solve(self, vector: FloatsOut) -> None:
        """Overwrite ``b`` with the ``x`` of ``(K + diag(shift)) x = b``."""
        if len(vector) != self.size:
            raise ValueError("SparseLDL.solve: the vector has the wrong length")
        if not self.is_factored:
            raise ValueError("SparseLDL.solve: there is no factor until factorize has succeeded")
        work, index, value, start = self._work, self._index, self._value, self._start
        for row in range(self.size):
            work[row] = vector[self.order[row]]
        for column in range(self._split):
            entry = work[column]
            for at in range(np.int64(start[column]) + 1, np.int64(start[column + 1])):
                work[index[at]] -= value[at] * entry
        self._panels.solve(value[len(index) :], work[self._split :])
        for column in range(self._split - 1, -1, -1):
            entry = work[column] * value[start[column]]
            for at in range(np.int64(start[column]) + 1, np.int64(start[column + 1])):
                entry -= value[at] * work[index[at]]
            work[column] = entry
        for row in range(self.size):
            vector[self.order[row]] = work[row]


def _permuted(matrix: SparseRows, order: Ints) -> SparseRows:
    """The lower triangle in this order. Each value is the entry's place in ``matrix``."""
    step, rows = np.empty_like(order), SparseRows.allocate(len(order), len(order), matrix.nonzeros)
    step[order] = np.arange(len(order))
    _permute(matrix, step, rows)
    return rows


@kernel
def _permute(matrix: SparseRows, step: Ints, rows: SparseRows) -> None:
    start = rows.start
    for row in range(len(step)):
        for at in range(matrix.start[row], matrix.start[row + 1]):
            start[max(step[row], step[matrix.index[at]])] += matrix.index[at] <= row
    for row in range(len(step)):
        start[row + 1] += start[row]
    for row in range(len(step)):
        for at in range(matrix.start[row], matrix.start[row + 1]):
            if matrix.index[at] <= row:
                ends = step[row], step[matrix.index[at]]
                start[max(ends)] = place = start[max(ends)] - 1
                rows.index[place], rows.value[place] = min(ends), at


@kernel
def _find_tree(
    rows: SparseRows, parent: IntsOut, below: IntsOut, visited: IntsOut, pacer: Pacer
) -> None:
    """Find the elimination tree, and count each column's entries below the diagonal."""
    for row in range(len(parent)):
        parent[row], visited[row], count = -1, row, 0
        for at in range(rows.start[row], rows.start[row + 1]):
            column = rows.index[at]
            while visited[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                visited[column] = row
                below[column] += 1
                column, count = parent[column], count + 1
        pacer.spend(5.0 * count)


@kernel
def _postorder(parent: Ints, place: IntsOut, room: IntsOut) -> None:
    """Number the columns so that each subtree is consecutive. ``room`` comes filled with ones."""
    for column in range(len(parent)):
        if parent[column] >= 0:
            room[parent[column]] += room[column]
    top = len(parent) - 1
    for column in range(len(parent) - 1, -1, -1):
        above = parent[column]
        if above < 0:
            place[column], top = top, top - room[column]
        else:
            place[column] = room[above]
            room[above] -= room[column]
        room[column] = place[column] - 1  # from now on, the last place that is free below it
