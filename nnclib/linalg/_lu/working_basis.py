"""The working basis: a factored square matrix that follows changes of its columns."""

from collections.abc import Callable
from enum import StrEnum
from typing import Any, Self

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg._lu.elimination import Elimination
from nnclib.linalg._lu.factors import Factors
from nnclib.linalg._lu.product_form import PreassignedPivots
from nnclib.linalg._lu.room import Room
from nnclib.linalg._pacer import Pacer
from nnclib.linalg._sparse import SparseOut, SparseRows, SparseVector

# Each update lengthens every later solve, so past this many a new factorisation is cheaper.
MOST_UPDATES = 96
# An update whose pivot is this many times below its largest entry has cost too many digits.
MOST_GROWTH = 1e6
# The factors start with room for this many entries a row, and grow on demand.
FIRST_ROOM = 4


class Factorization(StrEnum):
    """The two forms in which the paper keeps the working basis."""

    LU = "lu"
    """Sparse LU: Markowitz's rule with threshold pivoting."""
    PRODUCT_FORM = "product_form"
    """The product form of the inverse, in Hellerman and Rarick's P3 order."""


class WorkingBasis(Block):
    """A ``size`` by ``size`` matrix Q, factored for ``Q v = w`` and ``Q'v = w``, with updates.

    In a partitioned basis Q is the Schur complement of the tree (eq. 31), but any sparse matrix
    will do. It starts as ``-I``. Solves work in place on a ``SparseVector`` and cost the
    nonzeros they touch. Each update appends one elementary matrix; call ``factorize`` again
    when ``is_stale()``. ``most_columns`` is how many candidates ``factorize`` may be offered.
    ``border`` is for a partitioned basis, which may give Q as the Schur complement in a matrix
    with that many more rows.

    >>> basis = WorkingBasis.from_matrix([[2.0, 1.0], [0.0, 4.0]])
    >>> vector = SparseVector.from_dense([4.0, 8.0])
    >>> basis.solve(vector)
    >>> vector.value
    array([1., 2.])
    >>> basis.replace_column(0, vector)  # column 0 becomes [4, 8]
    >>> vector.assign([5.0, 12.0])
    >>> basis.solve(vector)
    >>> vector.value
    array([1., 1.])
    """

    size: int
    updates: int
    source: Ints
    _product_form: bool
    _unstable: bool
    _factors: Factors
    _elimination: Elimination
    _preassigned: PreassignedPivots | None
    _column_step: Ints
    _slot_step: Ints
    _step_slot: Ints
    _pacer: Pacer
    _is_factored: bool
    _no_weights: Floats
    _eta_room: Room
    _etas: SparseRows
    _eta_slot: Ints
    _eta_pivot: Floats
    _eta_is_row: Flags

    def __init__(
        self,
        size: int,
        factorization: Factorization | str = "lu",
        most_columns: int = 0,
        *,
        border: int = 0,
    ) -> None:
        if min(size, border) < 0:
            raise ValueError(f"size is {size} and border {border}, but neither can be negative")
        most_rows, most_columns = size + border, max(most_columns, size + border)
        product_form = Factorization(factorization) == Factorization.PRODUCT_FORM
        slots = MOST_UPDATES + 2  # an exchange of a key arc makes two updates
        capacity, pacer = FIRST_ROOM * most_rows, Pacer()
        etas = Room(slots, size, capacity)
        self._bind(
            size=size,
            source=-1 - np.arange(size),
            _product_form=product_form,
            _factors=Factors(size, most_rows, capacity),
            _elimination=Elimination(most_rows, most_columns, FIRST_ROOM * capacity, pacer),
            _preassigned=PreassignedPivots(size, capacity, pacer) if product_form else None,
            _column_step=np.empty(most_columns, np.int64),
            _slot_step=np.arange(size),
            _step_slot=np.arange(most_rows),
            _pacer=pacer,
            _is_factored=True,
            _no_weights=np.empty(0),
            _eta_room=etas,
            _etas=etas.matrix,
            _eta_slot=np.empty(slots, np.int64),
            _eta_pivot=np.empty(slots),
            _eta_is_row=np.empty(slots, bool),
        )

    @classmethod
    def from_matrix(cls, matrix: Any, factorization: Factorization | str = "lu") -> Self:
        """Factor a square matrix, dense or sparse. Raises ``LinAlgError`` if it is singular."""
        columns = (matrix if isinstance(matrix, SparseRows) else SparseRows(matrix)).transposed()
        if columns.n_rows != columns.n_columns:
            raise ValueError(f"matrix is {columns.n_columns} by {columns.n_rows}, not square")
        merged = columns.to_scipy()
        merged.sum_duplicates()
        basis = cls(columns.n_rows, factorization)
        if (rank := basis.factorize(merged, 0.0)) < basis.size:
            raise np.linalg.LinAlgError(f"matrix is singular: rank {rank} of {basis.size}")
        return basis

    def watch(self, poll: Callable[[], object] | None) -> None:
        """Have ``poll()`` called many times a second during a long factorisation.

        It must not use this block. What it raises, like Ctrl-C or a lack of memory, ends the
        factorisation, and solves are then refused until another is complete.
        """
        self._pacer.watch(poll)

    @separate_kernel
    def factorize(self, columns: SparseRows, smallest_pivot: float) -> int:
        """Factor the matrix whose columns are the rows of ``columns``, and return its rank.

        Afterwards ``source[slot]`` is the column now in each slot: column ``j < size`` keeps
        slot ``j`` if it is used. Where rank is lacking, ``-1 - row`` stands for the column
        ``-e_row`` that was put in. Of more than ``size`` columns, large and sparse ones are
        chosen, by LU. No pivot is taken below ``smallest_pivot``.
        """
        self._check_columns(columns)
        factors, self._is_factored = self._factors, False
        if self._product_form and columns.n_rows == self.size:
            self._preassigned.factorize(columns, smallest_pivot, factors)  # type: ignore[union-attr]
        else:
            self._elimination.factorize(columns, self._no_weights, smallest_pivot, factors)
        rank = self._finish(columns.n_rows)
        vacant = 0
        for step in range(self.size):
            slot = factors.pivot_column[step]
            if not 0 <= slot < self.size:
                while self._column_step[vacant] >= 0:
                    vacant += 1
                slot, vacant = vacant, vacant + 1
            self.source[slot] = factors.pivot_column[step]
            self._slot_step[slot], self._step_slot[step] = step, slot
        return rank

    @separate_kernel
    def _factorize_bordered(
        self, columns: SparseRows, weights: Floats, smallest_pivot: float
    ) -> int:
        """Factor a matrix of which Q is a Schur complement, and return its rank.

        Its first rows are Q's. The caller then says which pivots' columns are, by
        ``_assign_slot``. ``weights`` is empty, or has one for each column to choose from.
        """
        self._is_factored = False
        self._elimination.factorize(columns, weights, smallest_pivot, self._factors)
        return self._finish(columns.n_rows)

    @kernel
    def _assign_slot(self, step: int, slot: int) -> None:
        """Make a pivot's column that of Q in ``slot``, or with -1 a part of the border."""
        self._step_slot[step] = slot
        if slot >= 0:
            self._slot_step[slot], self.source[slot] = step, self._factors.pivot_column[step]

    @kernel
    def _finish(self, n_columns: int) -> int:
        factors, rank = self._factors, self._factors.rank
        for column in range(max(n_columns, self.size)):
            self._column_step[column] = -1
        for step in range(rank):
            self._column_step[factors.pivot_column[step]] = step
        factors.finish(self._column_step, self.size)
        self.updates, self._unstable, self._is_factored = 0, False, True
        return rank

    @kernel
    def _check_columns(self, columns: SparseRows) -> None:
        if columns.n_columns != self.size or columns.n_rows > len(self._column_step):
            raise ValueError("WorkingBasis.factorize: wrong column length, or too many columns")
        last_seen, bad = self._factors.pivot_column, False  # which solves do not read
        for row in range(self.size):
            last_seen[row] = -1
        for column in range(columns.n_rows):
            for at in range(columns.start[column], columns.start[column + 1]):
                bad |= last_seen[columns.index[at]] == column or not abs(columns.value[at]) < np.inf
                last_seen[columns.index[at]] = column
        if bad:
            raise ValueError("WorkingBasis.factorize: an entry is repeated or not finite")

    @separate_kernel
    def solve(self, vector: SparseOut) -> None:
        """Overwrite ``w`` with the ``v`` of ``Q v = w``."""
        self._check(0, vector)
        self._factors.solve(vector, False, self._factors.row_step, self._step_slot)
        for eta in range(self.updates):
            self._apply(eta, self._eta_is_row[eta], vector)

    @separate_kernel
    def solve_transpose(self, vector: SparseOut) -> None:
        """Overwrite ``w`` with the ``v`` of ``Q'v = w``."""
        self._check(0, vector)
        for eta in range(self.updates - 1, -1, -1):
            self._apply(eta, not self._eta_is_row[eta], vector)
        self._factors.solve(vector, True, self._slot_step, self._factors.pivot_row)

    @kernel
    def replace_column(self, slot: int, solved: SparseVector) -> None:
        """Put the column ``a`` in ``slot``, given ``solved = inv(Q) a``, in O(its nonzeros)."""
        self._make_room(slot, solved)
        self._append(slot, solved, False)

    @kernel
    def mix_columns(self, slot: int, weights: SparseVector) -> None:
        """Add ``weights[j]`` times column ``slot`` to each other column ``j``; scale that one.

        Column ``slot`` is multiplied by ``weights[slot]``. This is what happens to Q when a key
        arc and a non-key arc trade places. It costs O(nonzeros of ``weights``).
        """
        self._make_room(slot, weights)
        self._append(slot, weights, True)

    @kernel
    def is_stale(self) -> bool:
        """Whether the updates have grown too many, too long or too inaccurate."""
        factors = self._factors
        entries = factors.lower_columns.start[factors.size] + factors.upper_rows.start[factors.size]
        too_long = self._etas.start[self.updates] > 4 * (entries + factors.size) + 256
        return not self._is_factored or self._unstable or too_long or self.updates >= MOST_UPDATES

    @kernel
    def _check(self, slot: int, vector: SparseVector) -> None:
        if vector.size != self.size or not 0 <= slot < max(self.size, 1):
            raise ValueError(
                "WorkingBasis: a vector has the wrong length, or a slot is out of range"
            )
        if not self._is_factored:
            raise RuntimeError("WorkingBasis: the last factorisation was cut short; repeat it")

    @kernel
    def _make_room(self, slot: int, vector: SparseVector) -> None:
        self._check(slot, vector)
        self._eta_room.ensure(self._etas.start[self.updates] + vector.count)

    @separate_kernel
    def _append(self, slot: int, vector: SparseVector, is_row: bool) -> None:
        eta, etas = self.updates, self._etas
        if eta == etas.n_rows:
            raise RuntimeError("WorkingBasis: too many updates; factorize when is_stale()")
        if self.size == 0 or not abs(vector.value[slot]) > 0.0:
            raise ValueError("WorkingBasis: this update would make the matrix singular")
        pivot, at = vector.value[slot], etas.start[eta]
        for k in range(vector.count):
            place = vector.index[k]
            if place != slot and vector.value[place] != 0.0:
                etas.index[at], etas.value[at] = place, vector.value[place]
                at += 1
        etas.start[eta + 1] = at
        self._eta_slot[eta], self._eta_pivot[eta], self._eta_is_row[eta] = slot, pivot, is_row
        self._unstable |= vector.largest() > MOST_GROWTH * abs(pivot)
        self.updates += 1

    @inline_kernel
    def _apply(self, eta: int, as_row: bool, vector: SparseVector) -> None:
        """Solve with the identity whose row, or column, ``_eta_slot[eta]`` is the eta vector."""
        etas, slot = self._etas, self._eta_slot[eta]
        amount = vector.value[slot]
        if as_row:
            amount -= etas.row_dot(eta, vector.value)
        if amount == 0.0:
            vector.value[slot] = 0.0
            return
        amount /= self._eta_pivot[eta]
        vector.add(slot, 0.0)
        vector.value[slot] = amount
        if not as_row:
            for at in range(etas.start[eta], etas.start[eta + 1]):
                vector.add(etas.index[at], -amount * etas.value[at])
