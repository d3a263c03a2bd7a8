"""A part of the active matrix that is taken out to be eliminated densely, and then put back."""

import numpy as np

from nnclib._checks import Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg._lu.active_matrix import ActiveMatrix
from nnclib.linalg._lu.room import Room


@inline_kernel
def _is_listed(item: int, items: Ints, count: int, place: Ints) -> bool:
    """Whether an item is among the first ``count``. A place that is left over does no harm."""
    return 0 <= place[item] < count and items[place[item]] == item


class Front(Block):
    """Some candidates for pivot rows, all their columns, and then the other rows of those columns.

    Once taken, its entries are the values in ``room``, ``width`` to a row.
    """

    room: Room
    n_candidates: int
    height: int
    width: int
    row: Ints
    column: Ints
    _active: ActiveMatrix
    _place_of_row: Ints
    _place_of_column: Ints

    def __init__(self, active: ActiveMatrix, most_rows: int, most_columns: int) -> None:
        self._bind(
            room=Room(0, 0, 0),
            _active=active,
            **{name: np.empty(most_rows, np.int64) for name in ("row", "_place_of_row")},
            **{name: np.empty(most_columns, np.int64) for name in ("column", "_place_of_column")},
        )

    @inline_kernel
    def clear(self) -> None:
        """Begin a new front."""
        self.n_candidates = self.height = self.width = 0

    @kernel
    def overlap(self, row: int) -> int:
        """How many of a row's columns are in the front."""
        rows, count = self._active.rows, 0
        for at in range(rows.start[row], rows.start[row] + rows.length[row]):
            count += _is_listed(rows.pool.index[at], self.column, self.width, self._place_of_column)
        return count

    @kernel
    def add_candidate(self, row: int) -> None:
        """List a row, and its columns."""
        rows = self._active.rows
        self._add_row(row)
        self.n_candidates = self.height
        for at in range(rows.start[row], rows.start[row] + rows.length[row]):
            column = rows.pool.index[at]
            if not _is_listed(column, self.column, self.width, self._place_of_column):
                self.column[self.width], self._place_of_column[column] = column, self.width
                self.width += 1

    @kernel
    def add_other_rows(self, most: float) -> bool:
        """List the rest of each column's rows. False as soon as they make it over so high."""
        active, lists = self._active, self._active.columns
        for column in self.column[: self.width]:
            if max(active.count[column], self.height) > most:
                return False
            for at in range(lists.start[column], lists.start[column] + lists.length[column]):
                row = lists.pool.index[at]
                is_new = not _is_listed(row, self.row, self.height, self._place_of_row)
                if is_new and active.rows.length[row] > 0:
                    self._add_row(row)
        return True

    @inline_kernel
    def _add_row(self, row: int) -> None:
        self.row[self.height], self._place_of_row[row] = row, self.height
        self.height += 1

    @kernel
    def take(self) -> None:
        """Move the entries here from the active matrix, which keeps each column's ``count``."""
        self.room.ensure(self.height * self.width)
        self._load()

    @separate_kernel
    def _load(self) -> None:
        rows, entries, width = self._active.rows, self.room.matrix.value, self.width
        index, value = rows.pool.index, rows.pool.value
        for at in range(self.height * width):
            entries[at] = 0.0
        for place in range(self.height):
            row = self.row[place]
            kept = first = rows.start[row]
            for at in range(first, first + rows.length[row]):
                if _is_listed(index[at], self.column, width, self._place_of_column):
                    entries[place * width + self._place_of_column[index[at]]] = value[at]
                else:
                    index[kept], value[kept] = index[at], value[at]
                    kept += 1
            rows.length[row] = kept - first
        for column in self.column[:width]:
            self._active.columns.length[column] = 0

    @kernel
    def lacks_room(self, n_pivots: int, row_step: Ints) -> bool:
        """Whether ``put_back`` might find too little in the active matrix."""
        rows, lists = self._active.rows, self._active.columns
        for_rows, for_columns = rows.used, lists.used
        for row in self.row[: self.height]:
            for_rows += rows.cost_of(row, self.width - n_pivots) * (row_step[row] < 0)
        for column in self.column[n_pivots : self.width]:
            for_columns += lists.cost_of(column, self.height - n_pivots)
        return rows.space.lacks(for_rows) | lists.space.lacks(for_columns)

    @separate_kernel
    def put_back(self, n_pivots: int, row_step: Ints) -> None:
        """Return the nonzeros of the rows that have no step, past the pivots' columns."""
        active, rows, lists = self._active, self._active.rows, self._active.columns
        entries, width = self.room.matrix.value, self.width
        for column in self.column[n_pivots:width]:
            lists.widen(column, self.height - n_pivots)
        for place in range(self.height):
            row = self.row[place]
            if row_step[row] >= 0:
                rows.length[row] = -1
                continue
            rows.widen(row, width - n_pivots)
            for k in range(n_pivots, width):
                if entries[place * width + k] != 0.0:
                    rows.pool.value[rows.push(row, self.column[k])] = entries[place * width + k]
                    lists.push(self.column[k], row)
        for column in self.column[:width]:
            active.count[column] = lists.length[column]
