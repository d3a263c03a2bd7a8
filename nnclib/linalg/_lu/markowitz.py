"""Sparse LU by Markowitz's rule with threshold pivoting, on square or wide matrices."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block, reserve
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg._buckets import Buckets
from nnclib.linalg._lu.factors import PIVOT_THRESHOLD, RANK_TOLERANCE, Factors
from nnclib.linalg._sparse import SparseRows

# Looking at more of the shortest rows than this buys little sparsity (Zlatev's strategy).
ROWS_SEARCHED = 3
# Among spare columns the threshold is tighter, since it also bounds the entries of inv(B) S.
CHOICE_THRESHOLD = 0.5
# A difference this far below its terms has cancelled exactly, but for rounding.
CANCELLED = 1e-14


class Lists(Block):
    """Growing lists of (index, value) in one pool. One that outgrows its room moves to the end."""

    used: int
    start: Ints
    length: Ints
    room: Ints
    index: Ints
    value: Floats

    def __init__(self, n_lists: int, capacity: int) -> None:
        heads = {name: np.zeros(n_lists, np.int64) for name in ("start", "length", "room")}
        index, value = reserve(capacity)
        self._bind(index=index, value=value, **heads)

    @kernel
    def move(self, which: int, room: int) -> None:
        """Move a list to where it has ``room``."""
        if self.used + room > len(self.index):
            raise MemoryError("the factors of the working basis have filled in beyond their room")
        for k in range(self.length[which]):
            self.index[self.used + k] = self.index[self.start[which] + k]
            self.value[self.used + k] = self.value[self.start[which] + k]
        self.start[which], self.room[which] = self.used, room
        self.used += room

    @inline_kernel
    def push(self, which: int, index: int, value: float) -> None:
        """Append an entry."""
        if self.length[which] == self.room[which]:
            self.move(which, 2 * self.length[which] + 4)
        at = self.start[which] + self.length[which]
        self.index[at], self.value[at] = index, value
        self.length[which] += 1

    @inline_kernel
    def find(self, which: int, index: int) -> int:
        """Where in the pool the list holds ``index``, which it must."""
        at = self.start[which]
        while self.index[at] != index:
            at += 1
        return at

    @inline_kernel
    def pop(self, which: int, at: int) -> float:
        """Remove the entry at a place in the pool, and return its value."""
        self.length[which] -= 1
        value, last = self.value[at], self.start[which] + self.length[which]
        self.index[at], self.value[at] = self.index[last], self.value[last]
        return value


class Elimination(Block):
    """The part of the matrix not yet eliminated: values by rows, the pattern also by columns.

    A column's list keeps the rows that have left; ``_live`` counts the others.
    """

    _rows: Lists
    _columns: Lists
    _shortest: Buckets
    _live: Ints
    _singletons: Ints
    _n_singletons: int
    _row_floor: Floats
    _pivot_value: Floats
    _seen_by: Ints

    def __init__(self, size: int, most_columns: int, capacity: int) -> None:
        names = "_live", "_singletons", "_seen_by"
        self._bind(
            _rows=Lists(size, capacity),
            _columns=Lists(most_columns, capacity),
            _shortest=Buckets(size, most_columns),
            _row_floor=np.empty(size),
            _pivot_value=np.zeros(most_columns),
            **{name: np.empty(most_columns, np.int64) for name in names},
        )

    @separate_kernel
    def factorize(self, columns: SparseRows, smallest_pivot: float, factors: Factors) -> None:
        """Pivot in every row that can, choosing among the columns if there are more than rows."""
        self._load(columns, smallest_pivot, factors.size)
        factors.begin(False)
        # In a square matrix a singleton column must be a pivot, and causes no growth.
        is_wide = columns.n_rows > factors.size
        while True:
            row, column = self._take_singleton(CHOICE_THRESHOLD if is_wide else 0.0)
            if row < 0:
                row, column = self._search(CHOICE_THRESHOLD if is_wide else PIVOT_THRESHOLD)
            if row < 0:
                break
            self._eliminate(row, column, factors)

    @kernel
    def _load(self, columns: SparseRows, smallest_pivot: float, size: int) -> None:
        rows, lists = self._rows, self._columns
        rows.used = lists.used = self._n_singletons = 0
        for row in range(size):
            rows.length[row] = rows.room[row] = 0
            self._row_floor[row] = smallest_pivot
        for at in range(columns.start[columns.n_rows]):
            rows.room[columns.index[at]] += 1
        for row in range(size):
            rows.move(row, rows.room[row] + 2)
        for column in range(columns.n_rows):
            lists.length[column] = 0
            lists.move(column, columns.start[column + 1] - columns.start[column] + 1)
            for at in range(columns.start[column], columns.start[column + 1]):
                row, value = columns.index[at], columns.value[at]
                rows.push(row, column, value)
                lists.push(column, row, 0.0)
                self._row_floor[row] = max(self._row_floor[row], RANK_TOLERANCE * abs(value))
            self._live[column], self._seen_by[column] = lists.length[column], -1
            if self._live[column] == 1:
                self._singletons[self._n_singletons] = column
                self._n_singletons += 1
        self._shortest.clear()
        for row in range(size):
            self._shortest.insert(row, rows.length[row])

    @inline_kernel
    def _largest(self, row: int) -> float:
        rows, largest = self._rows, 0.0
        for at in range(rows.start[row], rows.start[row] + rows.length[row]):
            largest = max(largest, abs(rows.value[at]))
        return largest

    @kernel
    def _take_singleton(self, threshold: float) -> tuple[int, int]:
        while self._n_singletons > 0:
            self._n_singletons -= 1
            column = self._singletons[self._n_singletons]
            if self._live[column] != 1:
                continue
            at = self._columns.start[column]
            while self._rows.length[self._columns.index[at]] < 0:
                at += 1
            row = self._columns.index[at]
            size = abs(self._rows.value[self._rows.find(row, column)])
            if size > self._row_floor[row] and size >= threshold * self._largest(row):
                return row, column
        return -1, -1

    @kernel
    def _search(self, threshold: float) -> tuple[int, int]:
        """The stable pivot of least Markowitz count in the shortest rows."""
        rows, best_row, best_column = self._rows, -1, -1
        best_cost, best_share, searched = np.inf, 0.0, 0
        row = self._shortest.smallest()
        while row >= 0 and searched < ROWS_SEARCHED and best_cost > 0:
            largest, following = self._largest(row), self._shortest.following[row]
            if not largest > self._row_floor[row]:
                self._retire(row)
                row = following if searched else self._shortest.smallest()
                continue
            for at in range(rows.start[row], rows.start[row] + rows.length[row]):
                share = abs(rows.value[at]) / largest
                cost = (rows.length[row] - 1.0) * (self._live[rows.index[at]] - 1.0)
                better = cost < best_cost or (cost == best_cost and share > best_share)
                if share >= threshold and better:
                    best_row, best_column, best_cost, best_share = row, rows.index[at], cost, share
            row, searched = following, searched + 1
        return best_row, best_column

    @kernel
    def _retire(self, row: int) -> None:
        """Take a row out of the active matrix."""
        rows = self._rows
        self._shortest.remove(row)
        for at in range(rows.start[row], rows.start[row] + rows.length[row]):
            column = rows.index[at]
            self._live[column] -= 1
            if self._live[column] == 1 and self._n_singletons < len(self._singletons):
                self._singletons[self._n_singletons] = column
                self._n_singletons += 1
        rows.length[row] = -1

    @kernel
    def _eliminate(self, pivot_row: int, pivot_column: int, factors: Factors) -> None:
        rows, lists, upper = self._rows, self._columns, factors.upper_rows
        pivot = rows.pop(pivot_row, rows.find(pivot_row, pivot_column))
        factors.open_pivot(pivot_row, pivot_column, pivot)
        for at in range(rows.start[pivot_row], rows.start[pivot_row] + rows.length[pivot_row]):
            if rows.value[at] != 0.0:
                self._pivot_value[rows.index[at]] = rows.value[at] / pivot
                self._seen_by[rows.index[at]] = -1
                factors.append(upper, rows.index[at], rows.value[at] / pivot)
        self._retire(pivot_row)
        self._live[pivot_column] = 0
        first, last = upper.start[factors.rank - 1], upper.start[factors.rank]
        for k in range(lists.length[pivot_column]):
            row = lists.index[lists.start[pivot_column] + k]
            if rows.length[row] < 0:
                continue
            entry = rows.pop(row, rows.find(row, pivot_column))
            if entry != 0.0:
                factors.append(factors.lower_columns, row, entry)
                for at in range(rows.start[row], rows.start[row] + rows.length[row]):
                    change = entry * self._pivot_value[rows.index[at]]
                    left = rows.value[at] - change
                    rows.value[at] = left if abs(left) > CANCELLED * abs(change) else 0.0
                    self._seen_by[rows.index[at]] = row
                for at in range(first, last):
                    column = upper.index[at]
                    if self._seen_by[column] != row:
                        rows.push(row, column, -entry * upper.value[at])
                        lists.push(column, row, 0.0)
                        self._live[column] += 1
            self._shortest.remove(row)
            self._shortest.insert(row, rows.length[row])
        for at in range(first, last):
            self._pivot_value[upper.index[at]] = 0.0
