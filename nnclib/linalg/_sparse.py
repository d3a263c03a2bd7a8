"""Sparse vectors and matrices that kernels fill and reuse."""

import sys
from operator import index as index_of
from typing import Annotated, Any, Self

import numpy as np
import scipy.sparse as sp

from nnclib._checks import Flags, Floats, Ints, as_floats, as_numbers
from nnclib._jit.block import Block, reserve
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel

# What ``sys.getrefcount`` says of an array that only its block holds.
UNSHARED_REFERENCES = 3


class SparseVector(Block):
    """A dense ``value`` array, and in ``index[:count]`` the places that may be nonzero.

    Adding an entry costs O(1) and clearing O(count), so one vector serves many sparse solves.
    A kernel that only reads a ``SparseVector`` also takes a dense vector from Python.

    Python may also write straight into ``value``. So after ``value`` is fetched, and for as long
    as it is held, each call from Python but ``add`` first scans it for new nonzeros.

    >>> vector = SparseVector(4)
    >>> vector.add(2, 1.5)
    >>> vector.value, vector.index[: vector.count]
    (array([0. , 0. , 1.5, 0. ]), array([2]))
    """

    size: int
    count: int
    index: Ints
    value: Floats
    _listed: Flags

    def __init__(self, size: int) -> None:
        index, value, listed = np.empty(size, np.int64), np.zeros(size), np.zeros(size, bool)
        self._bind(size=size, index=index, value=value, _listed=listed)

    @classmethod
    def from_dense(cls, values: Any) -> Self:
        """The nonzeros of a dense vector."""
        values = as_floats("values", values)
        vector = cls(len(values))
        vector.assign(values)
        return vector

    @classmethod
    def _coerce(cls, name: str, value: Any) -> Self:
        return cls.from_dense(value)

    def _expose(self) -> Floats:
        state = self.__dict__
        state["_is_exposed"] = state["value"].flags.writeable
        return state["value"]

    def _count(self) -> int:
        self._catch_up()
        return self._slots[self._fields["count"][0]]

    locals()["value"], locals()["count"] = property(_expose), property(_count)

    def _catch_up(self, caller: str = "") -> None:
        """List what Python has written. ``add`` is right without this, and must stay O(1)."""
        state = self.__dict__
        if self._is_exposed and caller != "SparseVector.add":
            state["_is_exposed"] = False
            self._list_nonzeros()
            state["_is_exposed"] = sys.getrefcount(state["value"]) > UNSHARED_REFERENCES

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._list_nonzeros()

    @kernel
    def _list_nonzeros(self) -> None:
        missing = False
        for place in range(self.size):  # with no branch, as nearly always there is none
            missing |= (self.value[place] != 0.0) & (not self._listed[place])
        for place in range(self.size if missing else 0):
            if self.value[place] != 0.0:
                self.add(place, 0.0)

    @inline_kernel
    def add(self, place: int, amount: float) -> None:
        """Add ``amount`` to entry ``place``."""
        if not 0 <= place < self.size:
            raise IndexError("SparseVector.add: the place is out of range")
        if not self._listed[place]:
            self._listed[place] = True
            self.index[self.count] = place
            self.count += 1
        self.value[place] += amount

    @inline_kernel
    def clear(self) -> None:
        """Set every entry to zero, in O(count)."""
        for k in range(self.count):
            self.value[self.index[k]] = 0.0
            self._listed[self.index[k]] = False
        self.count = 0

    @kernel
    def assign(self, values: Floats) -> None:
        """Take the nonzeros of a dense vector, in O(size)."""
        if len(values) != self.size:
            raise ValueError("SparseVector.assign: the vector has the wrong length")
        count = 0
        for place in range(self.size):
            self.value[place] = values[place]
            self._listed[place] = values[place] != 0.0
            self.index[count] = place
            count += values[place] != 0.0
        self.count = count

    @kernel
    def prune(self, threshold: float) -> None:
        """Drop the entries of magnitude ``threshold`` or less, in O(count)."""
        kept = 0
        for k in range(self.count):
            place = self.index[k]
            if abs(self.value[place]) <= threshold:
                self.value[place] = 0.0
                self._listed[place] = False
            else:
                self.index[kept] = place
                kept += 1
        self.count = kept

    @kernel
    def largest(self) -> float:
        """The largest magnitude of an entry, in O(count)."""
        largest = 0.0
        for k in range(self.count):
            largest = max(largest, abs(self.value[self.index[k]]))
        return largest

    @kernel
    def dot(self, dense: Floats) -> float:
        """The inner product with a dense vector, in O(count)."""
        if len(dense) != self.size:
            raise ValueError("SparseVector.dot: the vector has the wrong length")
        total = 0.0
        for k in range(self.count):
            total += self.value[self.index[k]] * dense[self.index[k]]
        return total

    @kernel
    def add_to(self, factor: float, out: FloatsOut) -> None:
        """Add ``factor`` times this vector to a dense one, in O(count)."""
        if len(out) != self.size:
            raise ValueError("SparseVector.add_to: the vector has the wrong length")
        for k in range(self.count):
            out[self.index[k]] += factor * self.value[self.index[k]]


SparseOut = Annotated[SparseVector, "written"]


class SparseRows(Block):
    """A matrix in compressed rows: row ``i`` is ``index`` and ``value`` at ``start[i]:start[i+1]``.

    It is copied and checked, in O(nonzeros), from a dense array or any SciPy sparse format.
    Kernels that take a ``SparseRows`` also take those from Python. Repeated entries add up.

    >>> matrix, product = SparseRows([[1, 0, 2], [0, 3, 0]]), np.empty(2)
    >>> matrix.multiply([1, 1, 1], product)
    >>> product
    array([3., 3.])
    """

    n_rows: int
    n_columns: int
    start: Ints
    index: Ints
    value: Floats

    def __init__(self, matrix: Any, name: str = "matrix") -> None:
        if type(matrix) not in (sp.csr_array, sp.csr_matrix) or len(matrix.shape) != 2:
            matrix = _as_matrix(name, matrix)
        if isinstance(matrix, np.ndarray):
            rows, index = np.nonzero(matrix)
            start, value = np.searchsorted(rows, np.arange(len(matrix) + 1)), matrix[rows, index]
        else:
            start, index, value = matrix.indptr, matrix.indices, as_numbers(name, matrix.data)
        n_rows, n_columns = matrix.shape
        self._bind(
            n_rows=n_rows,
            n_columns=n_columns,
            start=start.astype(np.int64),
            index=index.astype(np.int64),
            value=value.astype(np.float64),
        )
        if not self._is_well_formed():
            raise ValueError(f"{name} is a corrupt sparse matrix: an index is out of range")

    @classmethod
    def _coerce(cls, name: str, value: Any) -> Self:
        return cls(value, name)

    @classmethod
    def _wrap(cls, n_columns: int, start: Ints, index: Ints, value: Floats) -> Self:
        matrix = cls.__new__(cls)
        n_rows = len(start) - 1
        matrix._bind(n_rows=n_rows, n_columns=n_columns, start=start, index=index, value=value)
        return matrix

    @classmethod
    def allocate(cls, n_rows: int, n_columns: int, capacity: int) -> Self:
        """A matrix of zeros with room for ``capacity`` entries, for ``copy_rows`` to fill."""
        _require_shape(n_rows, n_columns, capacity)
        return cls._wrap(n_columns, np.zeros(n_rows + 1, np.int64), *reserve(capacity))

    @classmethod
    def _to_be_filled(cls, n_rows: int, n_columns: int, nonzeros: int) -> Self:
        """``allocate`` for room that is all about to be used, which need not be fresh pages."""
        _require_shape(n_rows, n_columns, nonzeros)
        start, index = np.zeros(n_rows + 1, np.int64), np.empty(nonzeros, np.int64)
        return cls._wrap(n_columns, start, index, np.empty(nonzeros))

    @classmethod
    def from_arrays(cls, n_columns: int, start: Any, index: Any, value: Any) -> Self:
        """The matrix with copies of these compressed rows, checked in O(nonzeros)."""
        start, index = (
            np.asarray(each).astype(np.int64, casting="safe") for each in (start, index)
        )
        value = as_numbers("value", value).astype(np.float64)
        if start.ndim == index.ndim == 1 and len(start) and index.shape == value.shape:
            matrix = cls._wrap(index_of(n_columns), start, index, value)
            if n_columns >= 0 and matrix._is_well_formed():
                return matrix
        raise ValueError(f"start, index and value are no compressed rows of {n_columns} columns")

    @classmethod
    def diagonal(cls, values: Any) -> Self:
        """The square matrix with a copy of ``values`` on its diagonal. Zeros are stored too."""
        values = as_numbers("values", values).astype(np.float64)
        if values.ndim != 1:
            raise ValueError(f"values has shape {values.shape}, but must be one-dimensional")
        return cls._wrap(len(values), np.arange(len(values) + 1), np.arange(len(values)), values)

    @property
    def nonzeros(self) -> int:
        """The number of stored entries."""
        return self.start.item(self.n_rows)

    def to_scipy(self) -> sp.csr_array:
        """A copy as a SciPy array."""
        parts = self.value[: self.nonzeros], self.index[: self.nonzeros]
        shape = self.n_rows, self.n_columns
        return sp.csr_array((*parts, self.start[: self.n_rows + 1]), shape, copy=True)

    def transposed(self) -> "SparseRows":
        """The transpose, in O(nonzeros + columns)."""
        result = SparseRows._to_be_filled(self.n_columns, self.n_rows, self.nonzeros)
        transpose(self, result)
        return result

    def scaled(self, row_factors: Any = None, column_factors: Any = None) -> "SparseRows":
        """``diag(row_factors) M diag(column_factors)``, as a copy with the same pattern.

        Either may be None, which stands for ones. It costs O(nonzeros).
        """
        start, count = self.start[: self.n_rows + 1].copy(), self.nonzeros
        index, value = self.index[:count].copy(), self.value[:count].copy()
        result = SparseRows._wrap(self.n_columns, start, index, value)
        if row_factors is not None:
            result._scale_rows(row_factors)
        if column_factors is not None:
            result._scale_columns(column_factors)
        return result

    @kernel
    def _scale_rows(self, row_factors: Floats) -> None:
        if len(row_factors) != self.n_rows:
            raise ValueError("SparseRows.scaled: row_factors needs one entry for each row")
        for row in range(self.n_rows):
            for at in range(self.start[row], self.start[row + 1]):
                self.value[at] *= row_factors[row]

    @kernel
    def _scale_columns(self, column_factors: Floats) -> None:
        if len(column_factors) != self.n_columns:
            raise ValueError("SparseRows.scaled: column_factors needs one entry for each column")
        for at in range(self.start[self.n_rows]):
            self.value[at] *= column_factors[self.index[at]]

    @kernel
    def _is_well_formed(self) -> bool:
        if len(self.start) != self.n_rows + 1 or self.start[0] != 0:
            return False
        bad = self.start[self.n_rows] > min(len(self.index), len(self.value))
        for row in range(self.n_rows):
            bad |= self.start[row] > self.start[row + 1]
        for at in range(0 if bad else self.start[self.n_rows]):
            bad |= (self.index[at] < 0) | (self.index[at] >= self.n_columns)
        return not bad

    @inline_kernel
    def row_dot(self, row: int, x: Floats) -> float:
        """The product of one row with ``x``, in O(its nonzeros)."""
        if not 0 <= row < self.n_rows or len(x) < self.n_columns:
            raise IndexError("SparseRows.row_dot: the row is out of range, or x is too short")
        total = 0.0
        for at in range(self.start[row], self.start[row + 1]):
            total += self.value[at] * x[self.index[at]]
        return total

    @kernel
    def multiply(self, x: Floats, out: FloatsOut) -> None:
        """Set ``out = M x``, in O(nonzeros)."""
        if len(x) != self.n_columns or len(out) != self.n_rows:
            raise ValueError("SparseRows.multiply: a vector has the wrong length")
        for row in range(self.n_rows):
            out[row] = self.row_dot(row, x)

    @kernel
    def add_transposed(self, y: Floats, factor: float, out: FloatsOut) -> None:
        """Add ``factor * M'y`` to ``out``, in O(rows + nonzeros in the rows where y is not 0)."""
        if len(y) != self.n_rows or len(out) != self.n_columns:
            raise ValueError("SparseRows.add_transposed: a vector has the wrong length")
        for row in range(self.n_rows):
            if y[row] != 0.0:
                weight = factor * y[row]
                for at in range(self.start[row], self.start[row + 1]):
                    out[self.index[at]] += weight * self.value[at]

    @kernel
    def combine_rows(self, weights: SparseVector, out: SparseOut) -> None:
        """Set ``out = M' weights``, in O(nonzeros in the rows used)."""
        if weights.size != self.n_rows or out.size != self.n_columns:
            raise ValueError("SparseRows.combine_rows: a vector has the wrong length")
        out.clear()
        for k in range(weights.count):
            row = weights.index[k]
            for at in range(self.start[row], self.start[row + 1]):
                out.add(self.index[at], weights.value[row] * self.value[at])


RowsOut = Annotated[SparseRows, "written"]


def _require_shape(n_rows: int, n_columns: int, capacity: int) -> None:
    if n_rows < 0 or index_of(n_columns) < 0 or capacity < 0:
        raise ValueError(f"a {n_rows} by {n_columns} matrix cannot hold {capacity} entries")


def _as_matrix(name: str, matrix: Any) -> Any:
    """A two-dimensional NumPy array, or compressed rows of SciPy's."""
    if isinstance(matrix, SparseRows):
        return matrix.to_scipy()
    if not sp.issparse(matrix):
        matrix = np.atleast_2d(as_numbers(name, matrix))
    elif matrix.ndim == 1:
        matrix = matrix.reshape(1, -1)
    if matrix.ndim != 2:
        raise ValueError(f"{name} has shape {matrix.shape}, but must be two-dimensional")
    if isinstance(matrix, np.ndarray):
        return matrix
    _require_in_range(name, matrix)
    return matrix.tocsr()


def _require_in_range(name: str, matrix: Any) -> None:
    """SciPy's conversion trusts the row indices, though its user may have edited them."""
    if matrix.format in ("coo", "csc"):
        rows = matrix.row if matrix.format == "coo" else matrix.indices[: matrix.nnz]
        if len(rows) and not 0 <= rows.min() <= rows.max() < matrix.shape[0]:
            raise ValueError(f"{name} is a corrupt sparse matrix: an index is out of range")


def as_rows(name: str, matrix: Any) -> SparseRows:
    """A ``SparseRows`` as it is, or a checked copy of any other matrix."""
    return matrix if isinstance(matrix, SparseRows) else SparseRows(matrix, name)


@kernel
def transpose(matrix: SparseRows, out: SparseRows) -> None:
    """Fill ``out``, which has the transposed shape and room enough, in O(nonzeros + columns)."""
    start = out.start
    for column in range(out.n_rows + 1):
        start[column] = 0
    for at in range(matrix.start[matrix.n_rows]):
        start[matrix.index[at]] += 1
    for column in range(out.n_rows):
        start[column + 1] += start[column]
    for row in range(matrix.n_rows - 1, -1, -1):
        for at in range(matrix.start[row + 1] - 1, matrix.start[row] - 1, -1):
            place = start[matrix.index[at]] - 1
            start[matrix.index[at]] = place
            out.index[place], out.value[place] = row, matrix.value[at]
