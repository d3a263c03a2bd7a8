"""Checking sparse matrices and putting them together, without the cost of SciPy's constructors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nnclib._checks import Ints
from nnclib._jit.kernel import FloatsOut, IntsOut, kernel
from nnclib.linalg._ldl import ordering
from nnclib.linalg._pacer import Poll
from nnclib.linalg._sparse import RowsOut, SparseRows, as_rows


def require_finite(name: str, matrix: Any) -> None:
    """Raise ``ValueError`` if a matrix holds a NaN or an infinity, and say where it is.

    >>> require_finite("side", [[1, np.inf]])
    Traceback (most recent call last):
    ValueError: side[0, 1] is inf, but must be a finite number
    """
    matrix = as_rows(name, matrix)
    finite = np.isfinite(matrix.value[: matrix.nonzeros])
    if not finite.all():
        at = int(finite.argmin())
        row = np.searchsorted(matrix.start, at, side="right") - 1
        raise ValueError(
            f"{name}[{row}, {matrix.index[at]}] is {matrix.value[at]}, but must be a finite number"
        )


def stack_rows(blocks: Sequence[Any], n_columns: int) -> SparseRows:
    """The matrices one under another, each padded to ``n_columns``, in O(nonzeros).

    A lone ``SparseRows`` of that width is returned as it is, not copied.

    >>> stack_rows([[[1, 2]], [[3]]], 2).to_scipy().toarray()
    array([[1., 2.],
           [3., 0.]])
    """
    checked, n_rows, room = [], 0, 0
    for each in blocks:
        checked.append(block := as_rows("a block", each))
        n_rows, room = n_rows + block.n_rows, room + block.nonzeros
    if len(checked) == 1 and block.n_columns == n_columns:
        return block
    stacked, first = SparseRows._to_be_filled(n_rows, n_columns, room), 0
    for block in checked:
        first = _append_rows(block, stacked, first)
    return stacked


def add_matrices(terms: Sequence[Any], size: int) -> SparseRows:
    """The sum of matrices, each padded to ``size`` by ``size``. Entries in one place stay apart.

    >>> add_matrices([[[1]], np.eye(2)], 2).to_scipy().toarray()
    array([[2., 0.],
           [0., 1.]])
    """
    terms = [as_rows("a term", each) for each in terms]
    if any(max(term.n_rows, term.n_columns) > size for term in terms):
        raise ValueError("add_matrices: a term is larger than the size of the sum")
    if len(terms) <= 1:
        total = SparseRows._to_be_filled(size, size, sum(term.nonzeros for term in terms))
        for term in terms:
            _append_rows(term, total, 0)
        return total
    total = terms[0]
    for term in terms[1:]:
        earlier, total = total, SparseRows._to_be_filled(size, size, total.nonzeros + term.nonzeros)
        _interleave(earlier, term, total)
    return total


def is_symmetric(matrix: Any) -> bool:
    """Whether ``M == M'`` exactly, once repeated entries are summed, in O(nonzeros + rows).

    >>> is_symmetric([[1, 2], [2, 1]]), is_symmetric([[1, 2], [2 + 1e-15, 1]])
    (True, False)
    """
    matrix = as_rows("matrix", matrix)
    if matrix.n_rows != matrix.n_columns:
        return False
    return _is_diagonal(matrix) or _equal(matrix, matrix.transposed(), np.zeros(2 * matrix.n_rows))


def symmetric_part(matrix: Any) -> SparseRows:
    """``(M + M') / 2``, in O(nonzeros + rows). It stores each place of either pattern once.

    >>> symmetric_part([[1, 4], [0, 1]]).to_scipy().toarray()
    array([[1., 2.],
           [2., 1.]])
    """
    matrix = _as_square(matrix)
    size = matrix.n_rows
    room = SparseRows.allocate(size, size, 2 * matrix.nonzeros)
    _average(matrix, matrix.transposed(), room, np.zeros(2 * size), np.zeros(size, np.int64))
    return SparseRows._wrap(
        size, room.start, room.index[: room.nonzeros], room.value[: room.nonzeros]
    )


def minimum_degree(
    matrix: Any, most_operations: float = np.inf, *, poll: Poll = None
) -> Ints | None:
    """An ``order`` for ``SparseLDL`` that keeps L sparse, by approximate minimum mean fill.

    Where that leaves a costly factor, nested dissection is tried too, and the cheaper is kept.
    Only the pattern of the lower triangle is read. The result is None as soon as it is clear
    that a factorisation would take more than ``most_operations`` multiplications. ``poll`` is
    called several times a second, and may raise an exception to stop the search.

    >>> minimum_degree(np.ones((9, 9)), most_operations=1) is None
    True
    """
    return ordering.minimum_degree(_as_square(matrix), most_operations, poll)


def _as_square(matrix: Any) -> SparseRows:
    rows = as_rows("matrix", matrix)
    if rows.n_rows != rows.n_columns:
        raise ValueError(f"matrix is {rows.n_rows} by {rows.n_columns}, not square")
    return rows


@kernel
def copy_rows(block: SparseRows, count: int, out: RowsOut, first: int) -> int:
    """Copy the first ``count`` rows into ``out`` from row ``first`` on; return the next row.

    Later rows of ``out`` become empty. ``SparseRows.allocate`` makes an ``out`` with room.

    >>> copy_rows([[1, 2], [3, 4]], 1, SparseRows.allocate(3, 2, capacity=6), 0)
    1
    """
    if not (0 <= count <= block.n_rows and 0 <= first <= out.n_rows - count):
        raise IndexError("copy_rows: the rows are out of range")
    offset, entries, width = out.start[first], block.start[count], 0
    if offset + entries > len(out.index):
        raise ValueError("copy_rows: out has no room for the entries")
    for at in range(entries if block.n_columns > out.n_columns else 0):
        width = max(width, block.index[at] + 1)
    if width > out.n_columns:
        raise ValueError("copy_rows: an entry lies beyond the last column")
    ends, index, value = out.start[first + 1 :], out.index[offset:], out.value[offset:]
    for row in range(len(ends)):  # indices that start from 0 let these run in vector registers
        ends[row] = offset + entries
    for row in range(count):
        ends[row] = offset + block.start[row + 1]
    for at in range(entries):
        index[at], value[at] = block.index[at], block.value[at]
    return first + count


@kernel
def _append_rows(block: SparseRows, out: RowsOut, first: int) -> int:
    return copy_rows(block, block.n_rows, out, first)


@kernel
def _interleave(one: SparseRows, other: SparseRows, out: SparseRows) -> None:
    """Merge by rows. Each term is copied in stretches, up to where the other has an entry."""
    for row in range(out.n_rows + 1):
        out.start[row] = one.start[min(row, one.n_rows)] + other.start[min(row, other.n_rows)]
    _spread(one, other, 0, out)
    _spread(other, one, 1, out)


@kernel
def _spread(term: SparseRows, other: SparseRows, lag: int, out: SparseRows) -> None:
    """Put a term's entries in each row of ``out``: first, or with a ``lag`` of 1 last."""
    done = shift = 0
    for row in range(term.n_rows + 1):
        ahead = other.start[min(row + lag, other.n_rows)]
        if (ahead != shift and term.start[row] > done) or row == term.n_rows:
            for at in range(done, term.start[row]):
                out.index[at + shift], out.value[at + shift] = term.index[at], term.value[at]
            done = term.start[row]
        shift = ahead


@kernel
def _is_diagonal(matrix: SparseRows) -> bool:
    for row in range(matrix.n_rows):
        for at in range(matrix.start[row], matrix.start[row + 1]):
            if matrix.index[at] != row:
                return False
    return True


@kernel
def _equal(one: SparseRows, other: SparseRows, sums: FloatsOut) -> bool:
    """Compare off the diagonal. ``sums`` holds two zeros a column, one for each matrix."""
    for row in range(one.n_rows):
        for side, term in enumerate((one, other)):
            for at in range(term.start[row], term.start[row + 1]):
                sums[2 * term.index[at] + side] += term.value[at]
        for term in one, other:
            for at in range(term.start[row], term.start[row + 1]):
                column = term.index[at]
                if column != row and sums[2 * column] != sums[2 * column + 1]:
                    return False
                sums[2 * column] = sums[2 * column + 1] = 0.0
    return True


@kernel
def _average(
    one: SparseRows, other: SparseRows, out: SparseRows, sums: FloatsOut, seen: IntsOut
) -> None:
    """Each matrix's repeats are summed first, so that swapping the two changes no bit."""
    place = 0
    for row in range(one.n_rows):
        for side, term in enumerate((one, other)):
            for at in range(term.start[row], term.start[row + 1]):
                column = term.index[at]
                sums[2 * column + side] += term.value[at]
                if seen[column] <= row:
                    seen[column], out.index[place], place = row + 1, column, place + 1
        out.start[row + 1] = place
        for at in range(out.start[row], place):
            column = out.index[at]
            out.value[at] = 0.5 * sums[2 * column] + 0.5 * sums[2 * column + 1]
            sums[2 * column] = sums[2 * column + 1] = 0.0
