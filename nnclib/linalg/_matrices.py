"""Putting the user's matrices together, without the cost of SciPy's constructors."""

from collections.abc import Sequence

import numpy as np

from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseRows


def require_finite(name: str, matrix: SparseRows) -> None:
    """Refuse a matrix with a NaN or an infinity, and say where it is."""
    finite = np.isfinite(matrix.value)
    if not finite[: matrix.nonzeros].all():
        at = int(finite.argmin())
        row = np.searchsorted(matrix.start, at, side="right") - 1
        raise ValueError(
            f"{name}[{row}, {matrix.index[at]}] is {matrix.value[at]}, but must be a finite number"
        )


def stack_rows(blocks: Sequence[SparseRows], n_columns: int) -> SparseRows:
    """The blocks, one under another."""
    if len(blocks) == 1:
        return blocks[0]
    n_rows, room = sum(each.n_rows for each in blocks), sum(each.nonzeros for each in blocks)
    stacked, first = SparseRows._empty(n_rows, n_columns, room), 0
    for block in blocks:
        first = copy_rows(block, block.n_rows, stacked, first)
    return stacked


def add_matrices(terms: Sequence[SparseRows], size: int) -> SparseRows:
    """The sum of square matrices, padded to ``size``. Entries in one place stay separate."""
    total = terms[0] if len(terms) > 1 else SparseRows._empty(size, size, 0)
    for term in terms[len(terms) > 1 :]:
        earlier, total = total, SparseRows._empty(size, size, total.nonzeros + term.nonzeros)
        _interleave(earlier, term, total)
    return total


def symmetric_part(matrix: SparseRows) -> SparseRows:
    """``(M + M') / 2``."""
    square = matrix.to_scipy()
    return SparseRows((square + square.T) / 2)


@kernel
def copy_rows(block: SparseRows, count: int, out: SparseRows, first: int) -> int:
    """Copy the first ``count`` rows into ``out`` from row ``first`` on; return the next row."""
    offset = out.start[first]
    for row in range(count):
        out.start[first + row + 1] = offset + block.start[row + 1]
    for at in range(block.start[count]):
        out.index[offset + at], out.value[offset + at] = block.index[at], block.value[at]
    return first + count


@kernel
def _interleave(one: SparseRows, other: SparseRows, out: SparseRows) -> None:
    place = 0
    for row in range(out.n_rows):
        for term in one, other:
            if row < term.n_rows:
                for at in range(term.start[row], term.start[row + 1]):
                    out.index[place], out.value[place] = term.index[at], term.value[at]
                    place += 1
        out.start[row + 1] = place


@kernel
def is_symmetric(matrix: SparseRows) -> bool:
    """Whether ``u'Mv = v'Mu``, but for rounding, for two irregular vectors."""
    difference = size = 0.0
    for row in range(matrix.n_rows):
        u, v = 1.0 + (row * 40503 & 65535), 1.0 + (row * row * 9973 & 65535)
        for at in range(matrix.start[row], matrix.start[row + 1]):
            column = matrix.index[at]
            skew = u * (1.0 + (column * column * 9973 & 65535)) - v * (
                1.0 + (column * 40503 & 65535)
            )
            difference += skew * matrix.value[at]
            size += abs(skew * matrix.value[at])
    return not abs(difference) > 1e-12 * size
