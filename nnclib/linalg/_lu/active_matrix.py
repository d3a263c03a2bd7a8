"""The part of a matrix that Gaussian elimination has yet to reach."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg._lu.room import Room
from nnclib.linalg._sparse import SparseRows

# A difference this far below its terms has cancelled exactly, but for rounding.
CANCELLED = 1e-14
# Each list starts with room for this many more entries than it has.
SPARE = 2
# A pool that has been packed is given this many times the room that it needs.
SLACK = 3


class Lists(Block):
    """Growing lists in one ``pool``. One that outgrows its room moves to the end."""

    space: Room
    pool: SparseRows
    used: int
    start: Ints
    length: Ints
    room: Ints

    def __init__(self, n_lists: int, capacity: int) -> None:
        heads = {name: np.empty(n_lists, np.int64) for name in ("start", "length", "room")}
        space = Room(0, 0, capacity)
        self._bind(space=space, pool=space.matrix, **heads)

    @inline_kernel
    def open(self, which: int, room: int) -> None:
        """Start an empty list."""
        self.start[which], self.length[which], self.room[which] = self.used, 0, room
        self.used += room

    @inline_kernel
    def cost_of(self, which: int, extra: int) -> int:
        """How much of the pool ``widen`` would take."""
        wanted = self.length[which] + extra
        return 2 * wanted if wanted > self.room[which] else 0

    @inline_kernel
    def widen(self, which: int, extra: int) -> None:
        """See that a list has room for ``extra`` more entries."""
        room = self.cost_of(which, extra)
        if room:
            pool, old, new = self.pool, self.start[which], self.used
            for k in range(self.length[which]):
                pool.index[new + k], pool.value[new + k] = pool.index[old + k], pool.value[old + k]
            self.start[which], self.room[which], self.used = new, room, new + room

    @kernel
    def provide(self, n_lists: int) -> None:
        """Make the room that the pool last lacked, first by closing the gaps between its lists."""
        extra = self.space.wanted - self.used
        if self.space.lacks(self.space.wanted):
            self._pack(n_lists)
            self.space.ensure(SLACK * (self.used + extra))

    @separate_kernel
    def _pack(self, n_lists: int) -> None:
        """Each list's name stands in for its first entry, so that one sweep finds them in order."""
        index, value, end, self.used = self.pool.index, self.pool.value, self.used, 0
        for which in range(n_lists):
            self.room[which], first = 0, self.start[which]
            if self.length[which] > 0:
                self.room[which], index[first] = index[first], ~which
        for old in range(end):
            which, new = ~index[old], self.used
            if 0 <= which < n_lists and self.start[which] == old and self.length[which] > 0:
                index[old] = self.room[which]
                for k in range(self.length[which]):
                    index[new + k], value[new + k] = index[old + k], value[old + k]
                self.start[which], self.room[which] = new, self.length[which]
                self.used += self.length[which]

    @inline_kernel
    def push(self, which: int, index: int) -> int:
        """Append an index to a list that has room for it, and return its place in the pool."""
        at = self.start[which] + self.length[which]
        self.pool.index[at] = index
        self.length[which] += 1
        return at

    @inline_kernel
    def find(self, which: int, index: int) -> int:
        """Where in the pool the list holds ``index``, or -1."""
        for at in range(self.start[which], self.start[which] + self.length[which]):
            if self.pool.index[at] == index:
                return at
        return -1

    @inline_kernel
    def pop(self, which: int, at: int) -> float:
        """Remove the entry at a place in the pool, and return its value."""
        self.length[which] -= 1
        pool, last = self.pool, self.start[which] + self.length[which]
        value = pool.value[at]
        pool.index[at], pool.value[at] = pool.index[last], pool.value[last]
        return value


class ActiveMatrix(Block):
    """Values by ``rows``, and the pattern also by ``columns``.

    A row that has left has the length -1. A column's list may still name rows that it is no
    longer in; ``count`` is its true length.
    """

    rows: Lists
    columns: Lists
    count: Ints
    n_rows: int
    n_columns: int
    _pivot_row: Floats
    _seen_by: Ints

    def __init__(self, most_rows: int, most_columns: int, capacity: int) -> None:
        self._bind(
            rows=Lists(most_rows, capacity),
            columns=Lists(most_columns, capacity),
            count=np.empty(most_columns, np.int64),
            _pivot_row=np.zeros(most_columns),
            _seen_by=np.empty(most_columns, np.int64),
        )

    @kernel
    def make_room(self, columns: SparseRows) -> None:
        """Prepare to ``load`` this matrix, with some room for fill."""
        entries = 2 * columns.start[columns.n_rows]
        self.rows.space.ensure(entries + SPARE * columns.n_columns)
        self.columns.space.ensure(entries + SPARE * columns.n_rows)

    @kernel
    def provide(self) -> None:
        """Make the room that was last lacking."""
        self.rows.provide(self.n_rows)
        self.columns.provide(self.n_columns)

    @kernel
    def load(self, columns: SparseRows) -> None:
        """Become the matrix whose columns are the rows of ``columns``."""
        rows, lists = self.rows, self.columns
        self.n_rows, self.n_columns = columns.n_columns, columns.n_rows
        rows.used = lists.used = 0
        for row in range(columns.n_columns):
            rows.room[row] = SPARE
        for at in range(columns.start[columns.n_rows]):
            rows.room[columns.index[at]] += 1
        for row in range(columns.n_columns):
            rows.open(row, rows.room[row])
        for column in range(columns.n_rows):
            self.count[column] = columns.start[column + 1] - columns.start[column]
            lists.open(column, self.count[column] + SPARE)
            for at in range(columns.start[column], columns.start[column + 1]):
                rows.pool.value[rows.push(columns.index[at], column)] = columns.value[at]
                lists.push(column, columns.index[at])

    @kernel
    def purge(self, column: int) -> None:
        """Strike from a column's list the rows that have left."""
        lists, kept = self.columns, self.columns.start[column]
        for at in range(kept, kept + lists.length[column]):
            lists.pool.index[kept] = lists.pool.index[at]
            kept += self.rows.length[lists.pool.index[at]] >= 0
        lists.length[column] = kept - lists.start[column]

    @kernel
    def lacks_room(self, pivot_row: int, pivot_column: int) -> bool:
        """Whether the fill from this pivot might not fit. Its column must have been purged."""
        rows, lists = self.rows, self.columns
        across, down = rows.length[pivot_row] - 1, lists.length[pivot_column] - 1
        for_rows, for_columns = rows.used, lists.used
        for k in range(down + 1):
            for_rows += rows.cost_of(lists.pool.index[lists.start[pivot_column] + k], across)
        for k in range(across + 1):
            for_columns += lists.cost_of(rows.pool.index[rows.start[pivot_row] + k], down)
        return rows.space.lacks(for_rows) | lists.space.lacks(for_columns)

    @inline_kernel
    def scatter(self, column: int, value: float, n_targets: int) -> None:
        """Note a nonzero entry of the pivot row, which is to be taken from so many rows."""
        self._pivot_row[column], self._seen_by[column] = value, -1
        self.columns.widen(column, n_targets)

    @inline_kernel
    def unscatter(self, column: int) -> None:
        """Forget an entry of the pivot row."""
        self._pivot_row[column] = 0.0

    @inline_kernel
    def subtract(self, row: int, factor: float, pivot_columns: Ints) -> None:
        """Take ``factor`` times the scattered pivot row, which has these columns, from a row."""
        rows, fill = self.rows, len(pivot_columns)
        index, value = rows.pool.index, rows.pool.value
        first = rows.start[row]
        for at in range(first, first + (rows.length[row] if fill else 0)):
            column = index[at]
            change = factor * self._pivot_row[column]
            left = value[at] - change
            value[at] = left if abs(left) > CANCELLED * abs(change) else 0.0
            fill -= self._pivot_row[column] != 0.0
            self._seen_by[column] = row
        if fill:
            rows.widen(row, fill)
            for new in pivot_columns:
                if self._seen_by[new] != row:
                    value[rows.push(row, new)] = -factor * self._pivot_row[new]
                    self.columns.push(new, row)
                    self.count[new] += 1
