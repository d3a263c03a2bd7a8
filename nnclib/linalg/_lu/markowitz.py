"""The search for pivots: Markowitz's rule with threshold pivoting, or a fixed order of rows."""

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib.linalg._buckets import Buckets
from nnclib.linalg._lu.active_matrix import ActiveMatrix
from nnclib.linalg._lu.row_order import RowOrder
from nnclib.linalg._lu.stability import PivotRule

# Looking at more of the shortest rows, or columns, than this buys little sparsity (Suhl and Suhl).
LINES_SEARCHED = 2
# Rows and columns longer than this are filed together.
LONGEST_FILED = 1023
UNKNOWN = -1.0


class PivotSearch(Block):
    """Rows and columns are filed by length while they may hold a pivot.

    Once an ``order`` has been chosen, its rows come first, from the place ``next``.
    """

    order: RowOrder
    next: int
    n_dropped: int  # rows of which only rounding was left
    _passed: int  # how many rows before the next are delayed
    _rule: PivotRule
    _active: ActiveMatrix
    _shortest_rows: Buckets
    _shortest_columns: Buckets
    _row_is_filed: Flags
    _column_is_filed: Flags
    _largest: Floats  # of a row's weighted entries that may be pivots

    def __init__(self, active: ActiveMatrix, rule: PivotRule) -> None:
        most_rows, most_columns = len(active.rows.length), len(active.count)
        self._bind(
            order=RowOrder(active, most_rows),
            _rule=rule,
            _active=active,
            _shortest_rows=Buckets(most_rows, min(most_columns, LONGEST_FILED)),
            _shortest_columns=Buckets(most_columns, min(most_rows, LONGEST_FILED)),
            _row_is_filed=np.empty(most_rows, bool),
            _column_is_filed=np.empty(most_columns, bool),
            _largest=np.empty(most_rows),
        )

    @kernel
    def start(self) -> None:
        """File the whole of a matrix that has just been loaded."""
        self.next = self._passed = self.order.count = self.n_dropped = 0
        self._shortest_rows.clear()
        self._shortest_columns.clear()
        for row in range(self._active.n_rows):
            self._row_is_filed[row] = False
            self.file_row(row)
        for column in range(self._active.n_columns):
            self._column_is_filed[column] = False
            self.file_column(column)

    @inline_kernel
    def find(self) -> tuple[int, int]:
        """The next pivot's row and column, or -1 twice if there is none."""
        while True:
            row, column = self._follow_order()
            if row < 0:
                row, column = self._search()
            if row >= 0 or not self._recall_delayed():
                return row, column

    @inline_kernel
    def file_row(self, row: int) -> None:
        """File a row that has changed."""
        self.unfile_row(row)
        self._shortest_rows.insert(row, min(self._active.rows.length[row], LONGEST_FILED))
        self._row_is_filed[row], self._largest[row] = True, UNKNOWN

    @inline_kernel
    def unfile_row(self, row: int) -> None:
        """Take a row out of the search."""
        if self._row_is_filed[row]:
            self._shortest_rows.remove(row)
            self._row_is_filed[row] = False

    @inline_kernel
    def file_column(self, column: int) -> None:
        """File a column that has changed, unless it is empty."""
        self.unfile_column(column)
        if self._active.count[column] > 0:
            self._shortest_columns.insert(column, min(self._active.count[column], LONGEST_FILED))
            self._column_is_filed[column] = True

    @inline_kernel
    def unfile_column(self, column: int) -> None:
        """Take a column out of the search."""
        if self._column_is_filed[column]:
            self._shortest_columns.remove(column)
            self._column_is_filed[column] = False

    @kernel
    def _recall_delayed(self) -> bool:
        """Accept smaller pivots, and file the delayed rows again. False if that cannot help."""
        if not self._rule.relax():
            return False
        is_left = False
        for row in range(self._active.n_rows):
            if self._active.rows.length[row] > 0:
                self.file_row(row)
                is_left = True
        return is_left

    @kernel
    def _measure(self, row: int) -> float:
        """The largest weighted entry that could be a row's pivot, or 0. Zeros are dropped."""
        if self._largest[row] == UNKNOWN:
            rows, floor, largest = self._active.rows, self._rule.floor(row), 0.0
            for at in range(rows.start[row] + rows.length[row] - 1, rows.start[row] - 1, -1):
                column, size = rows.pool.index[at], abs(rows.pool.value[at])
                if size > floor:
                    largest = max(largest, size * self._rule.weight[column])
                elif size == 0.0:
                    rows.pop(row, at)
                    self._active.count[column] -= 1
            self._largest[row] = largest
        return self._largest[row]

    @inline_kernel
    def _measure_anew(self, row: int) -> float:
        """Weights fall while a row is unchanged. This leaves some entry a share of 1."""
        if self._rule.is_wide:
            self._largest[row] = UNKNOWN
        return self._measure(row)

    @inline_kernel
    def _share(self, row: int, at: int) -> float:
        """An entry's weighted size beside the largest of its measured row, or 0 if too small."""
        pool = self._active.rows.pool
        size = abs(pool.value[at])
        if not size > self._rule.floor(row) or self._largest[row] == 0.0:
            return 0.0
        return min(size * self._rule.weight[pool.index[at]] / self._largest[row], 1.0)

    @kernel
    def _search(self) -> tuple[int, int]:
        """The stable pivot of least Markowitz count in the shortest columns and rows."""
        active, rows, lists = self._active, self._active.rows, self._active.columns
        threshold, is_square = self._rule.threshold, not self._rule.is_wide
        best, best_cost, best_share = (-1, -1), np.inf, 0.0
        column, searched = self._shortest_columns.smallest(), 0
        shortest_row = self._shortest_rows.smallest()
        if shortest_row >= 0 and rows.length[shortest_row] == 1:
            column = -1
        while column >= 0 and searched < LINES_SEARCHED and best_cost > 0:
            active.purge(column)
            following, is_usable = self._shortest_columns.following[column], False
            for k in range(lists.start[column], lists.start[column] + lists.length[column]):
                row = lists.pool.index[k]
                at = rows.find(row, column) if self._measure(row) > 0.0 else -1
                if at < 0:
                    continue
                share, count = self._share(row, at), active.count[column]
                # In a square matrix a singleton column must be a pivot, and causes no growth.
                if share >= threshold or (share > 0.0 and count == 1 and is_square):
                    cost, is_usable = (rows.length[row] - 1.0) * (count - 1.0), True
                    if cost < best_cost or (cost == best_cost and share > best_share):
                        best, best_cost, best_share = (row, column), cost, share
            if not is_usable:  # until it changes, only the search of its rows can find it
                self.unfile_column(column)
            searched += is_usable
            column = following if searched else self._shortest_columns.smallest()
        row, searched = self._shortest_rows.smallest(), 0
        while row >= 0 and searched < LINES_SEARCHED and best_cost > 0:
            following, is_usable = self._shortest_rows.following[row], self._measure_anew(row) > 0.0
            for at in range(rows.start[row], rows.start[row] + rows.length[row] * is_usable):
                column = rows.pool.index[at]
                cost = (rows.length[row] - 1.0) * (active.count[column] - 1.0)
                if cost <= best_cost:
                    share = self._share(row, at)
                    if share >= threshold and (cost < best_cost or share > best_share):
                        best, best_cost, best_share = (row, column), cost, share
            if not is_usable:
                self._set_aside(row)
            searched += is_usable
            row = following if searched else self._shortest_rows.smallest()
        return best

    @kernel
    def _follow_order(self) -> tuple[int, int]:
        """The next row in order, and the shortest of its stable columns. Delayed rows are passed.

        Those only fill in. Once they would make a large dense block, their small entries are put
        down to the columns' scales, and the floors are lowered.
        """
        active, rows, order = self._active, self._active.rows, self.order
        while self.next < order.count:
            row = order.rows[self.next]
            if rows.length[row] >= 0 and self._measure_anew(row) > 0.0:
                best, least, best_share = -1, np.inf, 0.0
                for at in range(rows.start[row], rows.start[row] + rows.length[row]):
                    column = rows.pool.index[at]
                    if active.count[column] <= least:
                        share = self._share(row, at)
                        is_better = active.count[column] < least or share > best_share
                        if share >= self._rule.threshold and is_better:
                            best, least, best_share = column, active.count[column], share
                return row, best
            if rows.length[row] >= 0:
                self._set_aside(row)
            self.next, self._passed = self.next + 1, self._passed + (rows.length[row] > 0)
            if self._passed**2 > order.count and self._recall_delayed():
                self.next = self._passed = 0
        return -1, -1

    @kernel
    def _set_aside(self, row: int) -> None:
        """Delay a row that has no pivot now, or drop it if only rounding is left of it."""
        rows, largest = self._active.rows, 0.0
        self.unfile_row(row)
        for at in range(rows.start[row], rows.start[row] + rows.length[row]):
            largest = max(largest, abs(rows.pool.value[at]))
        if not largest > self._rule.rounding[row]:
            for at in range(rows.start[row], rows.start[row] + rows.length[row]):
                self._active.count[rows.pool.index[at]] -= 1
                self.file_column(rows.pool.index[at])
            rows.length[row] = -1
            self.n_dropped += 1
