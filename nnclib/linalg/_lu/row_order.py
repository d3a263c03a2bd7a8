"""A fixed order for the rows of an elimination that has begun to fill in.

Markowitz's rule looks one pivot ahead, and on a mesh it can take fifty times the work needed. If
the rows of A are taken in a minimum degree order of ``A A'``, the fill is bounded by that of its
Cholesky factor, whichever column each row takes as its pivot (George and Ng, 1985).
"""

import numpy as np

from nnclib._checks import Ints
from nnclib._jit.kernel import IntsOut, kernel
from nnclib._jit.upcall import Upcall, call_python
from nnclib.linalg._ldl.ordering import minimum_degree
from nnclib.linalg._ldl.supernodes import DENSE_SPEED
from nnclib.linalg._lu.active_matrix import ActiveMatrix
from nnclib.linalg._sparse import SparseRows

# A longer column would make ``A A'`` dense and is seldom a pivot, so the ordering ignores it.
LONGEST_COLUMN = 100
# No order is given that costs as much as a dense matrix of this share of the rows. Such a matrix
# is no mesh, and Markowitz's rule does better on it.
LARGEST_FRONT = 0.2
# So many operations a row are affordable in any case.
CHEAP_ROW = 5e3


class RowOrder(Upcall):
    """After ``choose``, the first ``count`` of ``rows`` are the active rows in order, or none."""

    rows: Ints
    count: int
    _active: ActiveMatrix
    _place: Ints

    def __init__(self, active: ActiveMatrix, most_rows: int) -> None:
        rows, place = (np.empty(most_rows, np.int64) for _ in range(2))
        self._bind(rows=rows, _place=place, _active=active)

    @kernel
    def choose(self, n_rows: int) -> None:
        """Order what is left of a matrix that began with so many rows."""
        self.count = 0
        for row in range(n_rows):
            self._place[row] = n_rows  # after any row that is left
            if self._active.rows.length[row] > 0:
                self.rows[self.count], self._place[row] = row, self.count
                self.count += 1
        call_python(self.identity)

    def respond(self) -> None:
        """Form the pattern of ``A A'`` and order it."""
        count = self.count
        dense = (LARGEST_FRONT * count) ** 3 / (6 * DENSE_SPEED)
        try:
            pattern = SparseRows.allocate(count, count, self._most_entries())
            self._write_pattern(pattern, np.full(count, -1))
            order = minimum_degree(pattern, max(dense, CHEAP_ROW * count))
        except MemoryError as error:
            message = f"there is not enough memory to factor the basis: {count} rows need an order"
            raise MemoryError(message) from error
        self._store(self.rows[:0] if order is None else self.rows[order])

    @kernel
    def _most_entries(self) -> int:
        active, total = self._active, 0
        for row in self.rows[: self.count]:
            first = active.rows.start[row]
            for column in active.rows.pool.index[first : first + active.rows.length[row]]:
                active.purge(column)
                length = active.columns.length[column]
                total += length * (length <= LONGEST_COLUMN)
        return total

    @kernel
    def _write_pattern(self, pattern: SparseRows, seen_by: IntsOut) -> None:
        rows, lists, at = self._active.rows, self._active.columns, 0
        for place in range(self.count):
            first = rows.start[self.rows[place]]
            for column in rows.pool.index[first : first + rows.length[self.rows[place]]]:
                start, length = lists.start[column], lists.length[column]
                for row in lists.pool.index[start : start + length * (length <= LONGEST_COLUMN)]:
                    other = self._place[row]
                    if other < place and seen_by[other] != place:
                        pattern.index[at], seen_by[other] = other, place
                        at += 1
            pattern.start[place + 1] = at

    @kernel
    def _store(self, rows: Ints) -> None:
        self.count = len(rows)
        for k in range(len(rows)):
            self.rows[k] = rows[k]
