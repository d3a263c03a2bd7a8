"""The end of an elimination that has filled in, on a dense array, where it is ten times faster."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel, separate_kernel
from nnclib.linalg._lu.active_matrix import ActiveMatrix
from nnclib.linalg._lu.factors import Factors
from nnclib.linalg._lu.room import Room
from nnclib.linalg._lu.stability import PivotRule
from nnclib.linalg._pacer import Pacer

# So many pivot rows, which fit in the cache, are taken from the other rows in one pass.
PANEL = 32
# An operation in vectors takes this many times less time than one of the sparse elimination.
SPEEDUP = 8


class DenseTail(Block):
    """Rows are taken in turn, each with its largest weighted entry as the pivot.

    Columns are swapped so that pivot ``k`` is in column ``k``, and in row ``_pivot_place[k]``. Row
    ``i`` has had the first ``_applied[i]`` pivot rows taken from it, or is one itself (-1).
    """

    _rule: PivotRule
    _pacer: Pacer
    _room: Room
    _height: int
    _width: int
    _n_pivots: int
    _next: int
    _row: Ints
    _column: Ints
    _place_of_column: Ints
    _pivot_place: Ints
    _applied: Ints

    def __init__(self, most_rows: int, most_columns: int, rule: PivotRule, pacer: Pacer) -> None:
        self._bind(
            _rule=rule,
            _pacer=pacer,
            _room=Room(0, 0, 0),
            **{
                name: np.empty(most_rows, np.int64) for name in ("_row", "_pivot_place", "_applied")
            },
            **{name: np.empty(most_columns, np.int64) for name in ("_column", "_place_of_column")},
        )

    @separate_kernel
    def factorize(self, active: ActiveMatrix, n_columns: int, factors: Factors) -> None:
        """Eliminate all that is left of a matrix which began with so many columns."""
        self._height = self._width = self._n_pivots = self._next = 0
        for row in range(factors.size):
            if active.rows.length[row] > 0:
                self._row[self._height], self._applied[self._height] = row, 0
                self._height += 1
        for column in range(n_columns):
            if active.count[column] > 0:
                self._column[self._width], self._place_of_column[column] = column, self._width
                self._width += 1
        self._room.ensure(self._height * self._width)
        self._load(active)
        while self._next < self._height:
            if factors.lacks_room(PANEL * self._height, PANEL * self._width):
                factors.provide()
            self._eliminate_panel(factors)
            if self._next == self._height and self._rule.relax():
                self._next = 0
            self._pacer.spend(PANEL * self._height * self._width // SPEEDUP)

    @separate_kernel
    def _load(self, active: ActiveMatrix) -> None:
        rows, entries = active.rows, self._room.matrix.value
        for at in range(self._height * self._width):
            entries[at] = 0.0
        for place in range(self._height):
            row = self._row[place]
            for at in range(rows.start[row], rows.start[row] + rows.length[row]):
                column = self._place_of_column[rows.pool.index[at]]
                entries[place * self._width + column] = rows.pool.value[at]

    @separate_kernel
    def _eliminate_panel(self, factors: Factors) -> None:
        first = self._n_pivots
        while self._next < self._height and self._n_pivots < first + PANEL:
            if self._applied[self._next] >= 0:
                self._update(self._next)
                self._try_pivot(self._next, first)
            self._next += 1
        for place in range(self._height):
            if self._applied[place] >= 0:
                self._update(place)
        for step in range(first, self._n_pivots):
            self._record(step, factors)

    @kernel
    def _update(self, place: int) -> None:
        """Take the newer pivot rows from a row. Their columns are left holding its part of L."""
        entries, width, last = self._room.matrix.value, self._width, self._n_pivots
        row, first = entries[place * width : (place + 1) * width], self._applied[place]
        for step in range(first, last):
            if row[step] != 0.0:
                start = self._pivot_place[step] * width
                _subtract(row[step + 1 :], row[step], entries[start + step + 1 : start + width])
                pivot_row = self._row[self._pivot_place[step]]
                self._rule.grow_row(self._row[place], row[step] / entries[start + step], pivot_row)
        self._applied[place] = last

    @kernel
    def _try_pivot(self, place: int, first: int) -> None:
        """Make a row the next pivot row, if it has an entry above its floor."""
        entries, width, step = self._room.matrix.value, self._width, self._n_pivots
        row, floor = (
            entries[place * width : (place + 1) * width],
            self._rule.floor(self._row[place]),
        )
        best, largest = -1, 0.0
        for k in range(step, width):
            size = abs(row[k]) * self._rule.weight[self._column[k]]
            if size > largest and abs(row[k]) > floor:
                best, largest = k, size
        if best < 0:
            return
        self._column[step], self._column[best] = self._column[best], self._column[step]
        for other in range(self._height):
            if self._applied[other] >= 0:
                self._swap(other, step, best)
        for earlier in range(first, step):
            self._swap(self._pivot_place[earlier], step, best)
        for k in range(step + 1, width):
            row[k] /= row[step]
        self._pivot_place[step], self._applied[place], self._n_pivots = place, -1, step + 1

    @inline_kernel
    def _swap(self, place: int, one: int, other: int) -> None:
        entries, start = self._room.matrix.value, place * self._width
        entries[start + one], entries[start + other] = entries[start + other], entries[start + one]

    @kernel
    def _record(self, step: int, factors: Factors) -> None:
        """Copy a pivot of the latest panel, and the nonzeros of its row and column."""
        entries, width, place = self._room.matrix.value, self._width, self._pivot_place[step]
        factors.open_pivot(self._row[place], self._column[step], entries[place * width + step])
        for k in range(step + 1, width):
            if entries[place * width + k] != 0.0:
                factors.append(factors.upper_rows, self._column[k], entries[place * width + k])
        for other in range(self._height):
            if factors.row_step[self._row[other]] < 0 and entries[other * width + step] != 0.0:
                factors.append(
                    factors.lower_columns, self._row[other], entries[other * width + step]
                )


@inline_kernel
def _subtract(row: FloatsOut, factor: float, pivot_row: Floats) -> None:
    for k in range(len(row)):
        row[k] -= factor * pivot_row[k]
