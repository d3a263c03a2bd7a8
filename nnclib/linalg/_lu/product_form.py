"""The product form of the inverse, in Hellerman and Rarick's preassigned pivot order (P3).

P3 permutes Q to lower triangular form but for a few columns, the spikes. Only a spike meets
earlier eta vectors, so only spikes fill in.
"""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import kernel, separate_kernel
from nnclib.linalg._lu.factors import PIVOT_THRESHOLD, RANK_TOLERANCE, Factors
from nnclib.linalg._lu.room import Room
from nnclib.linalg._pacer import Pacer
from nnclib.linalg._sparse import SparseRows, SparseVector, transpose

# Growth compounds from one spike to the next, so their pivots face a tighter threshold.
SPIKE_THRESHOLD = 0.5


class PreassignedPivots(Block):
    """Column ``_order[k]`` is to pivot in row ``_row_of[column]``, or anywhere if that is -1."""

    spikes: int
    _pacer: Pacer
    _room: Room
    _rows: SparseRows
    _order: Ints
    _row_of: Ints
    _row_count: Ints
    _column_count: Ints
    _row_open: Flags
    _column_open: Flags
    _queue: Ints
    _queued: int
    _spike_stack: Ints
    _tally: Floats
    _eta: SparseVector

    def __init__(self, size: int, capacity: int, pacer: Pacer) -> None:
        room = Room(size, size, capacity)
        names = "_order", "_row_of", "_row_count", "_column_count", "_spike_stack"
        self._bind(
            _pacer=pacer,
            _room=room,
            _rows=room.matrix,
            _row_open=np.empty(size, bool),
            _column_open=np.empty(size, bool),
            _queue=np.empty(2 * size, np.int64),
            _tally=np.empty(size),
            _eta=SparseVector(size),
            **{name: np.empty(size, np.int64) for name in names},
        )

    @separate_kernel
    def factorize(self, columns: SparseRows, smallest_pivot: float, factors: Factors) -> None:
        """Order the columns of a square matrix, and turn each into an eta vector."""
        self._room.ensure(columns.start[columns.n_rows])
        self._preassign(columns)
        factors.begin(columns.n_rows, True)
        for k in range(factors.size):
            if factors.lacks_room(factors.size, factors.size):
                factors.provide()
            self._make_eta(columns, self._order[k], smallest_pivot, factors)
            self._pacer.spend(k)

    @separate_kernel
    def _preassign(self, columns: SparseRows) -> None:
        transpose(columns, self._rows)
        for k in range(columns.n_rows):
            self._row_count[k] = self._rows.start[k + 1] - self._rows.start[k]
            self._column_count[k] = columns.start[k + 1] - columns.start[k]
            self._row_open[k] = self._column_open[k] = True
            self._row_of[k] = -1
        self._order_bump(columns, self._peel_singleton_columns(columns))

    @kernel
    def _peel_singleton_columns(self, columns: SparseRows) -> int:
        """Fill the order from its end with the backward triangle; return where that begins."""
        end, queued = columns.n_rows, 0
        for column in range(columns.n_rows):
            if self._column_count[column] == 1:
                self._queue[queued] = column
                queued += 1
        while queued > 0:
            queued -= 1
            column = self._queue[queued]
            for at in range(columns.start[column], columns.start[column + 1]):
                row = columns.index[at]
                if self._row_open[row]:
                    end -= 1
                    self._order[end], self._row_of[column] = column, row
                    self._row_open[row] = self._column_open[column] = False
                    for place in range(self._rows.start[row], self._rows.start[row + 1]):
                        other = self._rows.index[place]
                        self._column_count[other] -= 1
                        if self._column_count[other] == 1:
                            self._queue[queued] = other
                            queued += 1
        return end

    @kernel
    def _order_bump(self, columns: SparseRows, end: int) -> None:
        """Pivot on singleton rows; where there is none, set a spike aside to make some."""
        placed = waiting = self._queued = self.spikes = 0
        for row in range(columns.n_rows):
            if self._row_open[row] and self._row_count[row] == 1:
                self._queue[self._queued] = row
                self._queued += 1
        while placed + waiting < end:
            if self._queued == 0:
                self._spike_stack[waiting] = self._choose_spike(columns)
                self._close_column(columns, self._spike_stack[waiting])
                waiting += 1
                self.spikes += 1
                continue
            self._queued -= 1
            row, column = self._queue[self._queued], -1
            for at in range(self._rows.start[row], self._rows.start[row + 1]):
                if self._column_open[self._rows.index[at]]:
                    column = self._rows.index[at]
            self._row_open[row] = False
            if column >= 0:
                self._close_column(columns, column)
            elif waiting > 0:  # the row has run out of columns: the latest spike comes back
                waiting -= 1
                column = self._spike_stack[waiting]
            else:
                continue
            self._order[placed], self._row_of[column] = column, row
            placed += 1
        for k in range(waiting):
            self._order[placed + k] = self._spike_stack[waiting - 1 - k]

    @kernel
    def _close_column(self, columns: SparseRows, column: int) -> None:
        self._column_open[column] = False
        for at in range(columns.start[column], columns.start[column + 1]):
            row = columns.index[at]
            self._row_count[row] -= 1
            if self._row_open[row] and self._row_count[row] == 1:
                self._queue[self._queued] = row
                self._queued += 1

    @kernel
    def _choose_spike(self, columns: SparseRows) -> int:
        """The tally: the column in most of the shortest rows, and of those the longest."""
        size, least = columns.n_rows, columns.n_rows + 1
        for k in range(size):
            self._tally[k] = self._column_count[k] / (size + 1.0)
            if self._row_open[k] and self._row_count[k] > 0:
                least = min(least, self._row_count[k])
        for row in range(size):
            if self._row_open[row] and self._row_count[row] == least:
                for at in range(self._rows.start[row], self._rows.start[row + 1]):
                    self._tally[self._rows.index[at]] += 1.0
        best = -1
        for column in range(size):
            if self._column_open[column] and (best < 0 or self._tally[column] > self._tally[best]):
                best = column
        return best

    @separate_kernel
    def _make_eta(
        self, columns: SparseRows, column: int, smallest_pivot: float, factors: Factors
    ) -> None:
        eta, lower, upper = self._eta, factors.lower_columns, factors.upper_columns
        eta.clear()
        first_step = factors.rank
        for at in range(columns.start[column], columns.start[column + 1]):
            eta.add(columns.index[at], columns.value[at])
            if factors.row_step[columns.index[at]] >= 0:
                first_step = min(first_step, factors.row_step[columns.index[at]])
        for step in range(first_step, factors.rank):
            amount = eta.value[factors.pivot_row[step]] / factors.diagonal[step]
            if amount != 0.0:
                eta.value[factors.pivot_row[step]] = amount
                for at in range(lower.start[step], lower.start[step + 1]):
                    eta.add(lower.index[at], -amount * lower.value[at])
                for at in range(upper.start[step], upper.start[step + 1]):
                    eta.add(factors.pivot_row[upper.index[at]], -amount * upper.value[at])
        largest, row = max(RANK_TOLERANCE * eta.largest(), smallest_pivot), -1
        for k in range(eta.count):
            if factors.row_step[eta.index[k]] < 0 and abs(eta.value[eta.index[k]]) > largest:
                largest, row = abs(eta.value[eta.index[k]]), eta.index[k]
        if row < 0:
            return
        # The safeguard: a preassigned pivot that is too small gives way to the largest.
        planned = self._row_of[column]
        is_free = planned >= 0 and factors.row_step[planned] < 0
        threshold = SPIKE_THRESHOLD if first_step < factors.rank else PIVOT_THRESHOLD
        if is_free and abs(eta.value[planned]) >= threshold * largest:
            row = planned
        factors.open_pivot(row, column, eta.value[row])
        for k in range(eta.count):
            other, value = eta.index[k], eta.value[eta.index[k]]
            if factors.row_step[other] < 0 and value != 0.0:
                factors.append(lower, other, value)
            elif other != row and value != 0.0:
                factors.append(upper, factors.row_step[other], value)
