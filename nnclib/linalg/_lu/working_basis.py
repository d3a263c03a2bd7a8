"""The working basis: a factored square matrix that follows changes of its columns."""

from enum import StrEnum
from typing import Any, Self

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel, separate_kernel
from nnclib.linalg._lu.factors import Factors
from nnclib.linalg._lu.markowitz import Elimination
from nnclib.linalg._lu.product_form import PreassignedPivots
from nnclib.linalg._sparse import SparseOut, SparseRows, SparseVector

# Each update lengthens every later solve, so past this many a new factorisation is cheaper.
MOST_UPDATES = 96
# An update whose pivot is this many times below its largest entry has cost too many digits.
MOST_GROWTH = 1e6
# Room is reserved for dense factors up to this many entries. Memory never written costs nothing.
DENSE_ROOM = 1 << 24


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
    _etas: SparseRows
    _eta_slot: Ints
    _eta_pivot: Floats
    _eta_is_row: Flags

    def __init__(
        self, size: int, factorization: Factorization | str = "lu", most_columns: int = 0
    ) -> None:
        most_columns = max(most_columns, size)
        capacity = room_for(size, most_columns)
        product_form = Factorization(factorization) == Factorization.PRODUCT_FORM
        factors = Factors(size, capacity)
        factors.diagonal[:] = -1.0
        slots = MOST_UPDATES + 2  # an exchange of a key arc makes two updates
        self._bind(
            size=size,
            source=-1 - np.arange(size),
            _product_form=product_form,
            _factors=factors,
            _elimination=Elimination(size, most_columns, 4 * (capacity + 4 * most_columns)),
            _preassigned=PreassignedPivots(size, capacity) if product_form else None,
            _column_step=np.empty(most_columns, np.int64),
            _slot_step=np.arange(size),
            _step_slot=np.arange(size),
            _etas=SparseRows._empty(slots, size, slots * size),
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

    @separate_kernel
    def factorize(self, columns: SparseRows, smallest_pivot: float) -> int:
        """Factor the matrix whose columns are the rows of ``columns``, and return its rank.

        Afterwards ``source[slot]`` is the column now in each slot: column ``j < size`` keeps
        slot ``j`` if it is used. Where rank is lacking, ``-1 - row`` stands for the column
        ``-e_row`` that was put in. Of more than ``size`` columns, large and sparse ones are
        chosen, by LU. No pivot is taken below ``smallest_pivot``.
        """
        self._check_columns(columns)
        factors, n_columns = self._factors, columns.n_rows
        if self._product_form and n_columns == self.size:
            self._preassigned.factorize(columns, smallest_pivot, factors)  # type: ignore[union-attr]
        else:
            self._elimination.factorize(columns, smallest_pivot, factors)
        rank = factors.rank
        for column in range(len(self._column_step)):
            self._column_step[column] = -1
        for step in range(rank):
            self._column_step[factors.pivot_column[step]] = step
        factors.finish(self._column_step)
        vacant = 0
        for step in range(self.size):
            slot = factors.pivot_column[step]
            if not 0 <= slot < self.size:
                while self._column_step[vacant] >= 0:
                    vacant += 1
                slot, vacant = vacant, vacant + 1
            self.source[slot] = factors.pivot_column[step]
            self._slot_step[slot], self._step_slot[step] = step, slot
        self.updates, self._unstable = 0, False
        return rank

    @kernel
    def _check_columns(self, columns: SparseRows) -> None:
        if columns.n_columns != self.size or columns.n_rows > len(self._column_step):
            raise ValueError("WorkingBasis.factorize: wrong column length, or too many columns")
        if columns.start[columns.n_rows] > len(self._factors.upper_rows.index):
            raise MemoryError("WorkingBasis.factorize: the matrix has too many nonzeros")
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
        self._append(slot, solved, False)

    @kernel
    def mix_columns(self, slot: int, weights: SparseVector) -> None:
        """Add ``weights[j]`` times column ``slot`` to each other column ``j``; scale that one.

        Column ``slot`` is multiplied by ``weights[slot]``. This is what happens to Q when a key
        arc and a non-key arc trade places. It costs O(nonzeros of ``weights``).
        """
        self._append(slot, weights, True)

    @kernel
    def is_stale(self) -> bool:
        """Whether the updates have grown too many, too long or too inaccurate."""
        factors = self._factors
        entries = factors.lower_columns.start[self.size] + factors.upper_rows.start[self.size]
        too_long = self._etas.start[self.updates] > 4 * (entries + self.size) + 256
        return self._unstable or too_long or self.updates >= MOST_UPDATES

    @kernel
    def _check(self, slot: int, vector: SparseVector) -> None:
        if vector.size != self.size or not 0 <= slot < max(self.size, 1):
            raise ValueError(
                "WorkingBasis: a vector has the wrong length, or a slot is out of range"
            )

    @kernel
    def _append(self, slot: int, vector: SparseVector, is_row: bool) -> None:
        self._check(slot, vector)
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


def room_for(size: int, n_columns: int) -> int:
    """How many entries to reserve for a matrix of this shape, or for one of its factors."""
    return min(size * n_columns, DENSE_ROOM + 32 * n_columns)
