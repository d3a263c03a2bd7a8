"""Elimination in a front, on a dense array, where it is ten times faster."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg._lu.factors import Factors
from nnclib.linalg._lu.front import Front
from nnclib.linalg._lu.stability import PivotRule
from nnclib.linalg._pacer import Pacer

# So many pivot rows, which fit in the cache, are taken from the other rows in one pass.
PANEL = 32
# An operation in vectors takes this many times less time than one of the sparse elimination.
SPEEDUP = 8


class DenseElimination(Block):
    """The front's candidates are taken in turn, each with its largest weighted entry as the pivot.

    Columns are swapped so that pivot ``k`` is in column ``k``, and in row ``_pivot_place[k]``. Row
    ``i`` has had the first ``_applied[i]`` pivot rows taken from it, or is one itself (-1).
    """

    n_pivots: int
    _front: Front
    _rule: PivotRule
    _pacer: Pacer
    _next: int
    _pivot_place: Ints
    _applied: Ints
    _multipliers: Floats  # those of one row that are not 0,
    _sources: Ints  # and where their pivot rows begin

    def __init__(self, front: Front, rule: PivotRule, pacer: Pacer) -> None:
        self._bind(
            _front=front,
            _rule=rule,
            _pacer=pacer,
            _multipliers=np.empty(PANEL),
            _sources=np.empty(PANEL, np.int64),
            **{name: np.empty(len(front.row), np.int64) for name in ("_pivot_place", "_applied")},
        )

    @separate_kernel
    def factorize(self, factors: Factors, is_last: bool) -> None:
        """Take the front, and pivot in it. If it ``is_last``, no row may be delayed beyond it."""
        front = self._front
        front.take()
        self.n_pivots = self._next = 0
        for place in range(front.height):
            self._applied[place] = 0
        while self._next < front.n_candidates:
            if factors.lacks_room(PANEL * front.height, PANEL * front.width):
                factors.provide()
            self._eliminate_panel(factors)
            if is_last and self._next == front.n_candidates and self._rule.relax():
                self._next = 0
            self._pacer.spend(PANEL * front.height * front.width // SPEEDUP)

    @separate_kernel
    def _eliminate_panel(self, factors: Factors) -> None:
        first = self.n_pivots
        while self._next < self._front.n_candidates and self.n_pivots < first + PANEL:
            if self._applied[self._next] >= 0:
                self._update(self._next)
                self._try_pivot(self._next, first)
            self._next += 1
        for place in range(self._front.height):
            if self._applied[place] >= 0:
                self._update(place)
        for step in range(first, self.n_pivots):
            self._record(step, factors)

    @kernel
    def _update(self, place: int) -> None:
        """Take the newer pivot rows from a row. Their columns are left holding its part of L."""
        front, last, count = self._front, self.n_pivots, 0
        entries, width = front.room.matrix.value, front.width
        row = entries[place * width : (place + 1) * width]
        for step in range(self._applied[place], last):
            if row[step] != 0.0:
                start = self._pivot_place[step] * width
                for k in range(step + 1, last):
                    row[k] -= row[step] * entries[start + k]
                pivot_row = front.row[self._pivot_place[step]]
                self._rule.grow_row(front.row[place], row[step] / entries[start + step], pivot_row)
                self._multipliers[count], self._sources[count] = row[step], start + last
                count += 1
        self._subtract(place * width + last, width - last, count)
        self._applied[place] = last

    @inline_kernel
    def _subtract(self, start: int, length: int, count: int) -> None:
        """Take the listed multiples from some entries, four at a time to spare loads and stores."""
        entries, by, at = self._front.room.matrix.value, self._multipliers, self._sources
        row = entries[start : start + length]
        for i in range(0, count - 3, 4):
            p, q = entries[at[i] :], entries[at[i + 1] :]
            r, s = entries[at[i + 2] :], entries[at[i + 3] :]
            a, b, c, d = by[i], by[i + 1], by[i + 2], by[i + 3]
            for k in range(len(row)):
                row[k] = row[k] - a * p[k] - b * q[k] - c * r[k] - d * s[k]
        for i in range(count - count % 4, count):
            p, a = entries[at[i] :], by[i]
            for k in range(len(row)):
                row[k] -= a * p[k]

    @kernel
    def _try_pivot(self, place: int, first: int) -> None:
        """Make a row the next pivot row, if it has an entry above its floor."""
        front, rule, step = self._front, self._rule, self.n_pivots
        row = front.room.matrix.value[place * front.width : (place + 1) * front.width]
        floor, column, best, largest = rule.floor(front.row[place]), front.column, -1, 0.0
        for k in range(step, len(row)):
            size = abs(row[k]) * rule.weight[column[k]]
            if size > largest and abs(row[k]) > floor:
                best, largest = k, size
        if best < 0:
            return
        column[step], column[best] = column[best], column[step]
        for other in range(front.height):
            if self._applied[other] >= 0:
                self._swap(other, step, best)
        for earlier in range(first, step):
            self._swap(self._pivot_place[earlier], step, best)
        for k in range(step + 1, len(row)):
            row[k] /= row[step]
            rule.grow_column(column[k], row[k], column[step])
        self._pivot_place[step], self._applied[place], self.n_pivots = place, -1, step + 1

    @inline_kernel
    def _swap(self, place: int, one: int, other: int) -> None:
        entries, start = self._front.room.matrix.value, place * self._front.width
        entries[start + one], entries[start + other] = entries[start + other], entries[start + one]

    @kernel
    def _record(self, step: int, factors: Factors) -> None:
        """Copy a pivot of the latest panel, and the nonzeros of its row and column."""
        front, place = self._front, self._pivot_place[step]
        entries, width = front.room.matrix.value, front.width
        factors.open_pivot(front.row[place], front.column[step], entries[place * width + step])
        for k in range(step + 1, width):
            if entries[place * width + k] != 0.0:
                factors.append(factors.upper_rows, front.column[k], entries[place * width + k])
        for other in range(front.height):
            entry = entries[other * width + step]
            if factors.row_step[front.row[other]] < 0 and entry != 0.0:
                factors.append(factors.lower_columns, front.row[other], entry)
