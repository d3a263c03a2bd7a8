"""Sparse LU of a square or wide matrix, a pivot at a time or a dense front at a time."""

from nnclib._checks import Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import kernel, separate_kernel
from nnclib.linalg._lu.active_matrix import ActiveMatrix
from nnclib.linalg._lu.dense import DenseElimination
from nnclib.linalg._lu.factors import Factors
from nnclib.linalg._lu.front import Front
from nnclib.linalg._lu.markowitz import PivotSearch
from nnclib.linalg._lu.stability import PivotRule
from nnclib.linalg._pacer import Pacer
from nnclib.linalg._sparse import SparseRows

# A fixed order is sought once the best pivot updates so many entries, if so many rows are left.
LEAST_ORDERED_UPDATE, LEAST_ORDERED_ROWS = 64, 1000
# No front is sought for a pivot that updates fewer entries than this.
LEAST_DENSE_UPDATE = 400
# In a fixed order, a row joins a front if they have this share of the wider's columns in common.
FRONT_OVERLAP = 0.3
# With no order, all the rest is one front once the best pivot updates this share of it.
DENSE_SHARE = 0.02
# Reaching a row or a column, and filing it again, costs as much as touching so many entries.
WORK_PER_LINE = 30


class Elimination(Block):
    """Room to factor matrices of up to so many rows and columns."""

    _active: ActiveMatrix
    _rule: PivotRule
    _search: PivotSearch
    _front: Front
    _dense: DenseElimination
    _pacer: Pacer
    _has_front: bool
    _wants_order: bool
    _has_sought_order: bool

    def __init__(self, most_rows: int, most_columns: int, capacity: int, pacer: Pacer) -> None:
        rule = PivotRule(most_rows, most_columns)
        active = ActiveMatrix(most_rows, most_columns, capacity)
        front = Front(active, most_rows, most_columns)
        self._bind(
            _active=active,
            _rule=rule,
            _search=PivotSearch(active, rule),
            _front=front,
            _dense=DenseElimination(front, rule, pacer),
            _pacer=pacer,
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
                self._search.order.choose(factors.size)
                self._wants_order, self._has_sought_order = False, True
            active.provide()
            factors.provide()
            if self._has_front:
                self._eliminate_front(factors)
            self._pacer.spend(0.0)

    @separate_kernel
    def _start(self, columns: SparseRows, weights: Floats, smallest_pivot: float) -> None:
        self._active.load(columns)
        self._rule.start(columns, weights, smallest_pivot)
        self._search.start()
        self._has_front = self._wants_order = self._has_sought_order = False

    @separate_kernel
    def _advance(self, factors: Factors) -> bool:
        """Pivot until nothing is left, and return True, or until the caller has work to do."""
        active = self._active
        while not self._pacer.is_due():
            row, column = self._search.find()
            if row < 0:
                return True
            active.purge(column)
            down, across = active.columns.length[column], active.rows.length[row]
            rows_left = active.n_rows - factors.rank - self._search.n_dropped
            if down * across > LEAST_DENSE_UPDATE:
                area = rows_left * (active.n_columns - factors.rank)
                self._has_front = self._gather_front(down * across, area)
                if self._has_front:
                    return False
            is_filling = (down - 1) * (across - 1) > LEAST_ORDERED_UPDATE
            if is_filling and rows_left > LEAST_ORDERED_ROWS and not self._has_sought_order:
                self._wants_order = True
                return False
            if active.lacks_room(row, column) | factors.lacks_room(down, across):
                return False
            self._eliminate(row, column, factors)
        return False

    @kernel
    def _gather_front(self, update: int, area: int) -> bool:
        """List a front, if one beats sparse pivots that each ``update`` so much of the ``area``.

        To take it out and put it back costs about as much as one update of all its entries.
        """
        front, order, length = self._front, self._search.order, self._active.rows.length
        front.clear()
        if self._search.next == order.count:
            for row in range(self._active.n_rows if update > DENSE_SHARE * area else 0):
                if length[row] > 0:
                    front.add_candidate(row)
            return front.height > 0
        for row in order.rows[self._search.next : order.count]:
            if length[row] > 0:
                wider = max(length[row], front.width)
                if front.width and front.overlap(row) < FRONT_OVERLAP * wider:
                    break
                front.add_candidate(row)
        return front.add_other_rows(front.n_candidates * update / front.width)

    @separate_kernel
    def _eliminate_front(self, factors: Factors) -> None:
        front, search, self._has_front = self._front, self._search, False
        self._dense.factorize(factors, search.next == search.order.count)
        while front.lacks_room(self._dense.n_pivots, factors.row_step):
            self._active.provide()
        front.put_back(self._dense.n_pivots, factors.row_step)
        for row in front.row[: front.height]:
            search.unfile_row(row)
            if factors.row_step[row] < 0:
                search.file_row(row)
        for column in front.column[: front.width]:
            search.file_column(column)

    @kernel
    def _eliminate(self, pivot_row: int, pivot_column: int, factors: Factors) -> None:
        active, rows, lists = self._active, self._active.rows, self._active.columns
        search, upper, n_targets = self._search, factors.upper_rows, lists.length[pivot_column] - 1
        pivot = rows.pop(pivot_row, rows.find(pivot_row, pivot_column))
        factors.open_pivot(pivot_row, pivot_column, pivot)
        for at in range(rows.start[pivot_row], rows.start[pivot_row] + rows.length[pivot_row]):
            column, ratio = rows.pool.index[at], rows.pool.value[at] / pivot
            active.count[column] -= 1
            if ratio != 0.0:
                factors.append(upper, column, ratio)
                active.scatter(column, ratio, n_targets)
        search.unfile_row(pivot_row)
        search.unfile_column(pivot_column)
        rows.length[pivot_row], active.count[pivot_column] = -1, 0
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
            search.file_row(row)
        lists.length[pivot_column] = 0
        for at in range(first, last):
            column = upper.index[at]
            active.unscatter(column)
            search.file_column(column)
            self._rule.grow_column(column, upper.value[at], pivot_column)
        self._pacer.work += WORK_PER_LINE * (last - first + 1)
