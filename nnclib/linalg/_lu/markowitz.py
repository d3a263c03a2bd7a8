"""Sparse LU by Markowitz's rule with threshold pivoting, on square or wide matrices."""

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg._buckets import Buckets
from nnclib.linalg._lu.active_matrix import ActiveMatrix
from nnclib.linalg._lu.dense_tail import DenseTail
from nnclib.linalg._lu.factors import Factors
from nnclib.linalg._lu.row_order import RowOrder
from nnclib.linalg._lu.stability import PivotRule
from nnclib.linalg._pacer import Pacer
from nnclib.linalg._sparse import SparseRows

# Looking at more of the shortest rows, or columns, than this buys little sparsity (Suhl and Suhl).
LINES_SEARCHED = 2
# Rows and columns longer than this are filed together.
LONGEST_FILED = 1023
# The rest is stored densely once the best pivot updates this share of it, and so many entries.
DENSE_SHARE, LEAST_DENSE_UPDATE = 0.02, 400
# A fixed order is sought once the best pivot updates so many entries, if so many rows are left.
LEAST_ORDERED_UPDATE, LEAST_ORDERED_ROWS = 64, 1000
# Fill is then confined to fronts, so the rest is stored densely only from this share.
ORDERED_DENSE_SHARE = 0.2
# Reaching a row or a column, and filing it again, costs as much as touching so many entries.
WORK_PER_LINE = 30
UNKNOWN = -1.0


class Elimination(Block):
    """The search for pivots. Rows and columns are filed by length while they may hold one."""

    _rule: PivotRule
    _tail: DenseTail
    _is_dense: bool
    _n_rows: int
    _rows_left: int
    _columns_left: int
    _order: RowOrder
    _wants_order: bool
    _has_sought_order: bool
    _next: int  # the place in the order,
    _passed: int  # and how many rows before it are delayed
    _active: ActiveMatrix
    _pacer: Pacer
    _shortest_rows: Buckets
    _shortest_columns: Buckets
    _row_is_filed: Flags
    _column_is_filed: Flags
    _largest: Floats  # of a row's weighted entries that may be pivots

    def __init__(self, most_rows: int, most_columns: int, capacity: int, pacer: Pacer) -> None:
        rule = PivotRule(most_rows, most_columns)
        active = ActiveMatrix(most_rows, most_columns, capacity)
        self._bind(
            _order=RowOrder(active, most_rows),
            _rule=rule,
            _tail=DenseTail(most_rows, most_columns, rule, pacer),
            _active=active,
            _pacer=pacer,
            _shortest_rows=Buckets(most_rows, min(most_columns, LONGEST_FILED)),
            _shortest_columns=Buckets(most_columns, min(most_rows, LONGEST_FILED)),
            _row_is_filed=np.empty(most_rows, bool),
            _column_is_filed=np.empty(most_columns, bool),
            _largest=np.empty(most_rows),
        )

    @kernel
    def factorize(
        self, columns: SparseRows, weights: Floats, smallest_pivot: float, factors: Factors
    ) -> None:
        """Pivot in every row that can, choosing among the columns if there are more than rows.

        ``weights`` is empty, or asks for a well-conditioned choice that favours heavy columns.
        """
        active = self._active
        active.make_room(columns)
        factors.begin(columns.n_columns, False)
        self._start(columns, weights, smallest_pivot)
        while not self._advance(factors):
            if self._wants_order:
                self._order.choose(factors.size)
                self._wants_order, self._has_sought_order = False, True
            active.rows.provide(columns.n_columns)
            active.columns.provide(columns.n_rows)
            factors.provide()
            self._pacer.spend(0.0)
        if self._is_dense:
            self._tail.factorize(active, columns.n_rows, factors)

    @separate_kernel
    def _start(self, columns: SparseRows, weights: Floats, smallest_pivot: float) -> None:
        self._active.load(columns)
        self._rule.start(columns, weights, smallest_pivot)
        self._n_rows = self._rows_left = columns.n_columns
        self._columns_left = columns.n_rows
        self._is_dense = self._wants_order = self._has_sought_order = False
        self._next = self._passed = self._order.count = 0
        self._shortest_rows.clear()
        self._shortest_columns.clear()
        for row in range(columns.n_columns):
            self._row_is_filed[row] = False
            self._file_row(row)
        for column in range(columns.n_rows):
            self._column_is_filed[column] = False
            self._file_column(column)

    @separate_kernel
    def _advance(self, factors: Factors) -> bool:
        """Pivot until nothing sparse is left, and return True, or until Python is needed."""
        active = self._active
        while not self._pacer.is_due():
            row, column = self._follow_order()
            if row < 0:
                row, column = self._search()
            if row < 0:
                if self._recall_delayed():
                    continue
                return True
            active.purge(column)
            down, across = active.columns.length[column], active.rows.length[row]
            area = self._rows_left * self._columns_left
            share = ORDERED_DENSE_SHARE if self._order.count else DENSE_SHARE
            self._is_dense = down * across > max(share * area, LEAST_DENSE_UPDATE)
            if self._is_dense:
                return True
            is_filling = (down - 1) * (across - 1) > LEAST_ORDERED_UPDATE
            if is_filling and self._rows_left > LEAST_ORDERED_ROWS and not self._has_sought_order:
                self._wants_order = True
                return False
            if active.lacks_room(row, column) | factors.lacks_room(down, across):
                return False
            self._eliminate(row, column, factors)
        return False

    @inline_kernel
    def _file_row(self, row: int) -> None:
        """File a row that has changed."""
        self._unfile_row(row)
        self._shortest_rows.insert(row, min(self._active.rows.length[row], LONGEST_FILED))
        self._row_is_filed[row], self._largest[row] = True, UNKNOWN

    @inline_kernel
    def _unfile_row(self, row: int) -> None:
        if self._row_is_filed[row]:
            self._shortest_rows.remove(row)
            self._row_is_filed[row] = False

    @inline_kernel
    def _file_column(self, column: int) -> None:
        self._unfile_column(column)
        if self._active.count[column] > 0:
            self._shortest_columns.insert(column, min(self._active.count[column], LONGEST_FILED))
            self._column_is_filed[column] = True

    @inline_kernel
    def _unfile_column(self, column: int) -> None:
        if self._column_is_filed[column]:
            self._shortest_columns.remove(column)
            self._column_is_filed[column] = False

    @kernel
    def _recall_delayed(self) -> bool:
        """Accept smaller pivots, and file the delayed rows again. False if that cannot help."""
        if not self._rule.relax():
            return False
        is_left = False
        for row in range(self._n_rows):
            if self._active.rows.length[row] > 0:
                self._file_row(row)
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
                self._unfile_column(column)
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
        active, rows, order = self._active, self._active.rows, self._order
        while self._next < order.count:
            row = order.rows[self._next]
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
            self._next, self._passed = self._next + 1, self._passed + (rows.length[row] > 0)
            if self._passed**2 > order.count and self._recall_delayed():
                self._next = self._passed = 0
        return -1, -1

    @kernel
    def _set_aside(self, row: int) -> None:
        """Delay a row that has no pivot now, or drop it if only rounding is left of it."""
        rows, largest = self._active.rows, 0.0
        self._unfile_row(row)
        for at in range(rows.start[row], rows.start[row] + rows.length[row]):
            largest = max(largest, abs(rows.pool.value[at]))
        if not largest > self._rule.rounding[row]:
            for at in range(rows.start[row], rows.start[row] + rows.length[row]):
                self._active.count[rows.pool.index[at]] -= 1
                self._file_column(rows.pool.index[at])
            rows.length[row] = -1
            self._rows_left -= 1

    @kernel
    def _eliminate(self, pivot_row: int, pivot_column: int, factors: Factors) -> None:
        active, rows, lists = self._active, self._active.rows, self._active.columns
        upper, n_targets = factors.upper_rows, lists.length[pivot_column] - 1
        pivot = rows.pop(pivot_row, rows.find(pivot_row, pivot_column))
        factors.open_pivot(pivot_row, pivot_column, pivot)
        for at in range(rows.start[pivot_row], rows.start[pivot_row] + rows.length[pivot_row]):
            column, ratio = rows.pool.index[at], rows.pool.value[at] / pivot
            active.count[column] -= 1
            if ratio != 0.0:
                factors.append(upper, column, ratio)
                active.scatter(column, ratio, n_targets)
        self._unfile_row(pivot_row)
        self._unfile_column(pivot_column)
        rows.length[pivot_row], active.count[pivot_column] = -1, 0
        self._rows_left, self._columns_left = self._rows_left - 1, self._columns_left - 1
        first, last = upper.start[factors.rank - 1], upper.start[factors.rank]
        for k in range(lists.start[pivot_column], lists.start[pivot_column] + n_targets + 1):
            row = lists.pool.index[k]
            place = rows.find(row, pivot_column)
            if place < 0:
                continue
            entry = rows.pop(row, place)
            if entry != 0.0:
                factors.append(factors.lower_columns, row, entry)
                active.subtract(row, entry, upper.index[first:last])
                self._rule.grow_row(row, entry / pivot, pivot_row)
            self._pacer.work += 3 * rows.length[row] + WORK_PER_LINE
            self._file_row(row)
        lists.length[pivot_column] = 0
        for at in range(first, last):
            column = upper.index[at]
            active.unscatter(column)
            self._file_column(column)
            self._rule.grow_column(column, upper.value[at], pivot_column)
        self._pacer.work += WORK_PER_LINE * (last - first + 1)
