"""Sparse LDL' of symmetric quasi-definite matrices."""

from typing import Any

import numpy as np

from nnclib.linalg._block import Block, Offsets
from nnclib.linalg._checks import Floats, Ints, as_indices
from nnclib.linalg._dense_ldl import DENSE_SPEED, DenseLDL, sound_pivot
from nnclib.linalg._jit import FloatsOut, IntsOut, kernel
from nnclib.linalg._ordering import minimum_degree
from nnclib.linalg._sparse import SparseRows


class SparseLDL(Block):
    """``P (K + diag(shift)) P' = L D L'`` for one symmetric pattern and many sets of values.

    Only the lower triangle of ``matrix`` is read. The constructor finds P by approximate
    minimum degree, unless an ``order`` is given, and the pattern of L. There is no pivoting,
    so K should be definite or quasi-definite, as a regularised KKT matrix is. Where L ends in a
    nearly full corner, BLAS factors that. ``factorize`` takes the time of about ``operations``
    sparse multiplications, and ``solve`` twice ``nonzeros``.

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
    order: Ints
    _n_values: int
    _split: int
    _corner: DenseLDL
    _entry_start: Ints
    _entry_column: Ints
    _entry_source: Ints
    _row_start: Ints
    _row_column: Offsets
    _start: Offsets
    _filled: Offsets
    _index: Offsets
    _value: Floats
    _inverse_pivot: Floats
    _work: Floats

    def __init__(self, matrix: Any, order: Any = None) -> None:
        matrix = matrix if isinstance(matrix, SparseRows) else SparseRows(matrix)
        size = matrix.n_rows
        if matrix.n_columns != size:
            raise ValueError(f"matrix is {size} by {matrix.n_columns}, not square")
        chosen: Any = minimum_degree(matrix) if order is None else order
        order = as_indices("order", chosen, 0, size, size)
        step = np.full(size, -1)
        step[order] = np.arange(size)
        if (step < 0).any():
            raise ValueError("order must name each row once")
        self._bind(
            size=size,
            order=order,
            _n_values=matrix.nonzeros,
            _entry_start=np.zeros(size + 1, np.int64),
            _entry_column=np.empty(matrix.nonzeros, np.int64),
            _entry_source=np.empty(matrix.nonzeros, np.int64),
            _row_start=np.zeros(size + 1, np.int64),
            _start=np.zeros(size + 1, np.uint32),
            _filled=np.zeros(size, np.uint32),
            _inverse_pivot=np.zeros(size),
            _work=np.zeros(size),
        )
        parent, visited = np.empty(size, np.int64), np.empty(size, np.int64)
        self._permute(matrix, step)
        self._bind(nonzeros=self._count(parent, visited, size))
        if self.nonzeros >= 2**32:
            raise MemoryError(f"L would have {self.nonzeros} entries")
        self._choose_corner()
        stored = self.nonzeros if self._split == size else self._count(parent, visited, self._split)
        self._bind(
            _corner=DenseLDL(size - self._split),
            _row_column=np.empty(stored, np.uint32),
            _index=np.empty(stored, np.uint32),
            _value=np.zeros(stored),
        )
        self._lay_out(parent, visited, step)

    @kernel
    def _permute(self, matrix: SparseRows, step: Ints) -> None:
        """File each entry of the lower triangle under its row of the permuted one."""
        start = self._entry_start
        for row in range(self.size):
            for at in range(matrix.start[row], matrix.start[row + 1]):
                start[max(step[row], step[matrix.index[at]])] += matrix.index[at] <= row
        for row in range(self.size):
            start[row + 1] += start[row]
        for row in range(self.size):
            for at in range(matrix.start[row], matrix.start[row + 1]):
                if matrix.index[at] <= row:
                    ends = step[row], step[matrix.index[at]]
                    place = start[max(ends)] - 1
                    start[max(ends)] = place
                    self._entry_column[place], self._entry_source[place] = min(ends), at

    @kernel
    def _count(self, parent: IntsOut, visited: IntsOut, split: int) -> int:
        """Find the elimination tree, and count the entries of L's columns before ``split``."""
        total = 0
        for row in range(self.size):
            parent[row], visited[row], self._filled[row] = -1, row, 0
            for at in range(self._entry_start[row], self._entry_start[row + 1]):
                column = self._entry_column[at]
                while visited[column] != row and column < split:
                    if parent[column] < 0:
                        parent[column] = row
                    visited[column], total = row, total + 1
                    self._filled[column] += 1
                    column = parent[column]
            self._row_start[row + 1] = total
        for column in range(self.size):
            self._start[column + 1] = self._start[column] + self._filled[column]
            self._filled[column] = self._start[column]
        return total

    @kernel
    def _choose_corner(self) -> None:
        """Find the column from which treating L as dense takes the least time."""
        sparse, self.operations = 0.0, np.inf
        for split in range(self.size + 1):
            rest = float(self.size - split)
            cost = sparse + rest**3 / 6 / DENSE_SPEED + 8 * rest**2
            if cost <= self.operations:
                self.operations, self._split = cost, split
            if split < self.size:
                sparse += 0.5 * float(self._start[split + 1] - self._start[split]) ** 2

    @kernel
    def _lay_out(self, parent: Ints, visited: IntsOut, path: IntsOut) -> None:
        """List each row of L with children before parents, and each column in order."""
        for row in range(self.size):
            visited[row], end = row, self._row_start[row + 1]
            for at in range(self._entry_start[row], self._entry_start[row + 1]):
                column, length = self._entry_column[at], 0
                while visited[column] != row and column < self._split:
                    visited[column], path[length], length = row, column, length + 1
                    self._index[self._filled[column]] = row
                    self._filled[column] += 1
                    column = parent[column]
                end -= length
                for k in range(length):
                    self._row_column[end + k] = path[k]

    @kernel
    def factorize(self, values: Floats, shift: Floats) -> int:
        """Factor with these ``values``, in the order of the matrix's own; count negative pivots.

        A pivot lost in rounding, as that of a redundant constraint is, takes the sign of its
        ``shift`` and the size of the rounding. Returns -1 if a pivot is zero or not finite.
        """
        if len(values) != self._n_values or len(shift) != self.size:
            raise ValueError("SparseLDL.factorize: a vector has the wrong length")
        work, index, value, filled = self._work, self._index, self._value, self._filled
        corner, split, negatives, failed = self._corner, self._split, 0, False
        for row in range(self.size):
            for at in range(self._entry_start[row], self._entry_start[row + 1]):
                work[self._entry_column[at]] += values[self._entry_source[at]]
            pivot, work[row], filled[row] = (
                work[row] + shift[self.order[row]],
                0.0,
                self._start[row],
            )
            terms = abs(pivot)
            for k in range(self._row_start[row], self._row_start[row + 1]):
                column = self._row_column[k]
                entry, end = work[column], filled[column]
                work[column] = 0.0
                for place in range(self._start[column], end):
                    work[index[place]] -= value[place] * entry
                multiplier = entry * self._inverse_pivot[column]
                value[end], filled[column] = multiplier, end + 1
                pivot -= multiplier * entry
                terms += abs(multiplier * entry)
            terms = -terms if shift[self.order[row]] < 0.0 else terms
            if row < split:
                self._inverse_pivot[row] = 1.0 / sound_pivot(pivot, terms)
                continue
            line, rest = corner.entries[(row - split) * corner.size :], work[split:row]
            for k in range(len(rest)):
                line[k], rest[k] = rest[k], 0.0
            line[row - split], corner.terms[row - split] = pivot, terms
        corner.factorize()
        for row in range(self.size):
            pivot = self._inverse_pivot[row] if row < split else corner.pivots[row - split]
            negatives += pivot < 0.0
            failed |= not 0.0 < abs(pivot) < np.inf
        return -1 if failed else negatives

    @kernel
    def solve(self, vector: FloatsOut) -> None:
        """Overwrite ``b`` with the ``x`` of ``(K + diag(shift)) x = b``."""
        if len(vector) != self.size:
            raise ValueError("SparseLDL.solve: the vector has the wrong length")
        work, index, value, start = self._work, self._index, self._value, self._start
        for row in range(self.size):
            work[row] = vector[self.order[row]]
        for column in range(self._split):
            entry = work[column]
            for at in range(start[column], start[column + 1]):
                work[index[at]] -= value[at] * entry
        self._corner.solve(work[self._split :])
        for column in range(self._split - 1, -1, -1):
            entry = work[column] * self._inverse_pivot[column]
            for at in range(start[column], start[column + 1]):
                entry -= value[at] * work[index[at]]
            work[column] = entry
        for row in range(self.size):
            vector[self.order[row]], work[row] = work[row], 0.0
