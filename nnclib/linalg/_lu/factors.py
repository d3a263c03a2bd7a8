"""The storage that both factorisations of the working basis fill, and its sparse solves.

With rows and columns in pivot order, LU gives ``Q = (D + L) (I + U)``. The product form
gives ``inv(Q) = (I - U) inv(D + L)``: each eta vector is a column of L below its pivot
and one of U above it. Either way a solve is two sweeps, and only their direction differs.
"""

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg._lu.room import Room
from nnclib.linalg._sparse import SparseRows, SparseVector, transpose

# A pivot may be this fraction of the largest candidate: the usual trade of growth for sparsity.
PIVOT_THRESHOLD = 0.1
# What is left of a row or column below this fraction of its size is rounding: Q is singular.
RANK_TOLERANCE = 1e-11
# A sweep skips 2**CHUNK entries at a time where it has written to none of them.
CHUNK = 4


class Factors(Block):
    """Pivot ``k`` is ``diagonal[k]``, in row ``pivot_row[k]`` and column ``pivot_column[k]``.

    The triangles grow on demand, so only separate kernels may touch their entries.
    """

    size: int
    rank: int
    inverted: bool
    pivot_row: Ints
    pivot_column: Ints
    row_step: Ints
    diagonal: Floats
    lower_columns: SparseRows
    lower_rows: SparseRows
    upper_columns: SparseRows
    upper_rows: SparseRows
    _lower: Room
    _upper: Room
    _lower_copy: Room
    _upper_copy: Room
    _work: Floats
    _touched: Flags

    def __init__(self, size: int, largest_size: int, capacity: int) -> None:
        """The factors of ``-I``."""
        lower, upper, lower_copy, upper_copy = (
            Room(largest_size, largest_size, capacity) for _ in range(4)
        )
        self._bind(
            size=size,
            diagonal=np.full(largest_size, -1.0),
            lower_columns=lower.matrix,
            lower_rows=lower_copy.matrix,
            upper_columns=upper_copy.matrix,
            upper_rows=upper.matrix,
            _lower=lower,
            _upper=upper,
            _lower_copy=lower_copy,
            _upper_copy=upper_copy,
            _work=np.zeros(largest_size),
            _touched=np.zeros((largest_size >> CHUNK) + 1, bool),
            **{name: np.arange(largest_size) for name in ("pivot_row", "pivot_column", "row_step")},
        )

    @kernel
    def begin(self, size: int, inverted: bool) -> None:
        """Forget every pivot, and start on a matrix with ``size`` rows."""
        self.size, self.rank, self.inverted = size, 0, inverted
        for part in self.lower_columns, self.lower_rows, self.upper_columns, self.upper_rows:
            part.n_rows, part.n_columns, part.start[0] = size, size, 0
        for row in range(self.size):
            self.row_step[row] = -1

    @inline_kernel
    def lacks_room(self, down: int, across: int) -> bool:
        """Whether the next pivot lacks room for so many entries of L and of U."""
        upper = self._upper_copy if self.inverted else self._upper
        lacks = self._lower.lacks(self.lower_columns.start[self.rank] + down)
        return lacks | upper.lacks(upper.matrix.start[self.rank] + across)

    @kernel
    def provide(self) -> None:
        """Make the room that was lacking."""
        for room in self._lower, self._upper, self._upper_copy:
            room.provide()

    @kernel
    def open_pivot(self, row: int, column: int, value: float) -> None:
        """Record the next pivot. ``append`` then fills its part of L and U."""
        step = self.rank
        self.pivot_row[step], self.pivot_column[step], self.diagonal[step] = row, column, value
        self.row_step[row] = step
        for part in self.lower_columns, self.upper_columns, self.upper_rows:
            part.start[step + 1] = part.start[step]
        self.rank += 1

    @inline_kernel
    def append(self, part: SparseRows, index: int, value: float) -> None:
        """Add an entry of the latest pivot to ``part``."""
        at = part.start[self.rank]
        part.index[at], part.value[at] = index, value
        part.start[self.rank] = at + 1

    @kernel
    def finish(self, column_step: Ints, n_negative: int) -> None:
        """Give each row that has no pivot a unit column, and number all by pivot order.

        That column is ``-e_row`` in the first ``n_negative`` rows, and ``e_row`` in the rest.
        L arrives numbered by rows. LU's U arrives numbered by columns, of which ``column_step``
        gives each one's pivot, or -1 to drop it.
        """
        for row in range(self.size):
            if self.row_step[row] < 0:
                self.open_pivot(row, -1 - row, -1.0 if row < n_negative else 1.0)
        self._lower_copy.ensure(self.lower_columns.start[self.size])
        self._upper.ensure(self.upper_columns.start[self.size])
        self._upper_copy.ensure(self.upper_rows.start[self.size])
        self._renumber(column_step)

    @separate_kernel
    def _renumber(self, column_step: Ints) -> None:
        for at in range(self.lower_columns.start[self.size]):
            self.lower_columns.index[at] = self.row_step[self.lower_columns.index[at]]
        transpose(self.lower_columns, self.lower_rows)
        if self.inverted:
            transpose(self.upper_columns, self.upper_rows)
            return
        upper, kept, first = self.upper_rows, 0, 0
        for step in range(self.size):
            for at in range(first, upper.start[step + 1]):
                if column_step[upper.index[at]] >= 0:
                    upper.index[kept] = column_step[upper.index[at]]
                    upper.value[kept] = upper.value[at]
                    kept += 1
            first, upper.start[step + 1] = upper.start[step + 1], kept
        transpose(upper, self.upper_columns)

    @kernel
    def _sweep(self, part: SparseRows, upward: bool, divide: bool) -> None:
        work, touched = self._work, self._touched[: (self.size >> CHUNK) + 1]
        for visit in range(len(touched)):
            chunk = visit if upward else len(touched) - 1 - visit
            if not touched[chunk]:
                continue
            first, last = chunk << CHUNK, min((chunk + 1) << CHUNK, self.size) - 1
            for offset in range(last - first + 1):
                step = first + offset if upward else last - offset
                amount = work[step]
                if amount != 0.0:
                    if divide:
                        amount /= self.diagonal[step]
                        work[step] = amount
                    for at in range(part.start[step], part.start[step + 1]):
                        work[part.index[at]] -= amount * part.value[at]
                        touched[part.index[at] >> CHUNK] = True

    @kernel
    def solve(self, vector: SparseVector, transposed: bool, into: Ints, back: Ints) -> None:
        """Solve in place. ``into`` maps the vector's places to pivots, and ``back`` returns.

        Entries that ``back`` does not map into the vector are dropped.
        """
        work, touched = self._work, self._touched[: (self.size >> CHUNK) + 1]
        for k in range(vector.count):
            step = into[vector.index[k]]
            work[step], touched[step >> CHUNK] = vector.value[vector.index[k]], True
        vector.clear()
        if transposed:
            self._sweep(self.upper_rows, not self.inverted, False)
            self._sweep(self.lower_rows, False, True)
        else:
            self._sweep(self.lower_columns, True, True)
            self._sweep(self.upper_columns, self.inverted, False)
        for chunk in range(len(touched)):
            if touched[chunk]:
                touched[chunk] = False
                for step in range(chunk << CHUNK, min((chunk + 1) << CHUNK, self.size)):
                    if work[step] != 0.0:
                        if 0 <= back[step] < vector.size:
                            vector.add(back[step], work[step])
                        work[step] = 0.0
