"""The dense panels in which a sparse LDL' factor ends, factored by BLAS without pivoting."""

from typing import Any

import numpy as np

from nnclib._checks import Floats, Ints, Offsets
from nnclib._jit.block import Block
from nnclib._jit.foreign import blas_address, call_address
from nnclib._jit.kernel import FloatsOut, IntsOut, inline_kernel, kernel
from nnclib.linalg._ldl.pacer import Pacer
from nnclib.linalg._ldl.supernodes import DENSE_SPEED

# Columns are updated in strips of these widths: the wide suits BLAS, the narrow is done by hand.
WIDE, NARROW = 128, 16
# A panel's update is made in about so many strips. Fewer would waste more above the diagonal.
STRIPS = 8
# A pivot this far below the terms that made it has lost every digit, and with them its sign.
LOST_PIVOT = 1e-14


@inline_kernel
def sound_pivot(pivot: float, terms: float) -> float:
    """The pivot or, if it is lost in the rounding of ``terms``, that rounding with their sign."""
    return LOST_PIVOT * terms if abs(pivot) <= LOST_PIVOT * abs(terms) else pivot


def starts(lengths: Ints) -> Ints:
    """Where each of these begins when they are laid end to end, and then their total."""
    found = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=found[1:])
    return found


class Panels(Block):
    """Consecutive columns of L that share their rows, each group stored as a matrix by rows.

    A panel's rows are its own columns and then those below, as ``include`` lists them. The caller
    keeps the ``entries``, and for each pivot the size of its ``terms``, signed as it should be.
    """

    n_entries: int
    pivots: Floats
    _panel: Ints
    _first: Ints
    _row_start: Ints
    _row_end: Ints
    _row: Offsets
    _entry_start: Ints
    _scaled: Floats
    _strip: Floats
    _product: Floats
    _gemm: int
    _integers: Offsets
    _factors: Floats
    _pacer: Pacer

    def __init__(self, labels: Ints, below: Ints, pacer: Pacer) -> None:
        """Neighbours with one label share a panel. ``below`` counts each column's entries."""
        letters = [int.from_bytes(4 * letter) for letter in (b"T", b"N")]
        is_first = np.ones(len(labels) + 1, bool)
        is_first[1:-1] = labels[1:] != labels[:-1]
        first = np.flatnonzero(is_first)
        widths, below = first[1:] - first[:-1], below[is_first[1:]]
        row_start, entry_start = starts(widths + below), starts(widths * (widths + below))
        self.__setstate__(
            {
                "n_entries": entry_start[-1],
                "pivots": np.ones(len(labels)),
                "_panel": is_first[:-1].cumsum() - 1,
                "_first": first,
                "_row_start": row_start,
                "_row_end": row_start.copy(),
                "_row": np.empty(row_start[-1], np.uint32),
                "_entry_start": entry_start,
                "_scaled": np.empty(2 * WIDE * widths.max(initial=0)),
                "_strip": np.empty((NARROW + 1) * (widths + below).max(initial=0)),
                "_product": np.empty(2 * WIDE * below.max(initial=0)),
                "_integers": np.array([*letters, 0, 0, 0, 0, 0], np.uint32),
                "_factors": np.array([-1.0, 0.0, 1.0]),
                "_pacer": pacer,
            }
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        gemm = blas_address("dgemm")
        self._bind(**fields | {"_gemm": gemm})

    @kernel
    def include(self, row: int, column: int, offset: int, place: IntsOut) -> None:
        """Make room for an entry and what it fills in. Rows come in order, diagonals first.

        ``place`` learns where each of them is among the entries, counted from ``offset``.
        """
        panel = self._panel[column]
        while True:
            start, end = self._row_start[panel], self._row_end[panel]
            if end > start and self._row[end - 1] == row:
                return
            own = place[self._first[panel] : self._first[panel + 1]]
            self._row[end], self._row_end[panel] = row, end + 1
            line = offset + self._entry_start[panel] + (end - start) * len(own)
            for k in range(len(own)):
                own[k] = line + k
            if row != column:
                panel = self._panel[self._row[start + len(own)]]

    @kernel
    def factorize(self, entries: FloatsOut, terms: FloatsOut) -> None:
        """Factor in place, with nearly all the multiplications done by BLAS."""
        for panel in range(len(self._first) - 1):
            width = self._first[panel + 1] - self._first[panel]
            own = entries[self._entry_start[panel] : self._entry_start[panel + 1]]
            for first in range(0, width, NARROW):
                # Strips are paired as in a binary tree, so that most products are of wide blocks.
                done = first & -first if first % WIDE else first
                last = min(first + min(done, WIDE), width)
                strip = own[first * (width + 1) :]
                self._subtract(panel, own, (first, last, first - done, first), strip, width)
                self._eliminate(panel, strip, terms, first, min(NARROW, width - first))
            self._spread(panel, entries)

    @kernel
    def _eliminate(
        self, panel: int, strip: FloatsOut, terms: FloatsOut, first: int, count: int
    ) -> None:
        """Finish a narrow strip, of which all earlier columns have been taken out.

        It is copied out by columns, whose operations then run in vector registers.
        """
        width = self._first[panel + 1] - self._first[panel]
        rows = self._row[self._row_start[panel] + first : self._row_start[panel + 1]]
        pivots, height = self.pivots[self._first[panel] + first :], len(rows)
        sizes, columns = self._strip[:height], self._strip[height:]
        _transpose(strip, width, columns, height, (height, count))
        for i in range(height):
            sizes[i] = abs(terms[rows[i]])
        for k in range(count):
            column = columns[k * height : (k + 1) * height]
            pivots[k] = pivot = sound_pivot(column[k], np.copysign(sizes[k], terms[rows[k]]))
            inverse, under = 1.0 / pivot, column[k + 1 :]
            for later in range(k + 1, count):
                other, factor = columns[later * height + k + 1 :], column[later] * inverse
                for i in range(len(under)):
                    other[i] -= factor * under[i]
            grown = sizes[k + 1 :]
            for i in range(len(under)):
                grown[i] += abs(under[i] * inverse * under[i])
                under[i] *= inverse
        for i in range(height):
            terms[rows[i]] = np.copysign(sizes[i], terms[rows[i]])
        _transpose(columns, height, strip, width, (count, height))

    @kernel
    def _subtract(
        self, panel: int, own: Floats, span: tuple[int, int, int, int], out: FloatsOut, step: int
    ) -> None:
        """Take ``L[first:, since:until] D L[first:last, since:until]'`` from ``out``.

        L is the panel's ``own`` entries, and the rows of ``out`` are ``step`` apart. If ``until``
        is the last column, ``out`` is not in the panel, and is taken to start from 0.
        """
        first, last, since, until = span
        width, depth = self._first[panel + 1] - self._first[panel], until - since
        if depth == 0:
            return
        block = own[first * width + since :]
        pivots, integers = self.pivots[self._first[panel] + since :], self._integers
        for row in range(last - first):
            scaled, source = self._scaled[row * depth :], block[row * width :]
            for k in range(depth):
                scaled[k] = source[k] * pivots[k]
        height = self._row_start[panel + 1] - self._row_start[panel]
        integers[2], integers[3], integers[4] = last - first, height - first, depth
        integers[5], integers[6] = width, step
        at, factors = np.int64(integers.ctypes.data), np.int64(self._factors.ctypes.data)
        shape = at, at + 4, at + 8, at + 12, at + 16
        operands = np.int64(self._scaled.ctypes.data), at + 16, np.int64(block.ctypes.data), at + 20
        result = factors + (8 if until == width else 16), np.int64(out.ctypes.data), at + 24
        call_address(self._gemm, (*shape, factors, *operands, *result))
        self._pacer.spend((last - first) * (height - first) * (1.0 + depth / DENSE_SPEED))

    @kernel
    def _spread(self, panel: int, entries: FloatsOut) -> None:
        """Take a finished panel out of the later ones, a wide strip of columns at a time."""
        rows = self._row[self._row_start[panel] : self._row_start[panel + 1]]
        width, own = (
            self._first[panel + 1] - self._first[panel],
            entries[self._entry_start[panel] :],
        )
        count = min(max((len(rows) - width) // STRIPS, 2 * NARROW), 2 * WIDE)
        for first in range(width, len(rows), count):
            step, lower, done = min(count, len(rows) - first), rows[first:], 0
            self._subtract(panel, own, (first, first + step, 0, width), self._product, step)
            while done < step:
                target, last = self._panel[lower[done]], done
                while last < step and lower[last] < self._first[target + 1]:
                    last += 1
                product = self._product[done * (step + 1) :]
                self._add(target, entries, lower[done:], last - done, product, step)
                done = last

    @inline_kernel
    def _add(
        self, panel: int, entries: FloatsOut, rows: Offsets, count: int, change: Floats, step: int
    ) -> None:
        """Add to these ``rows`` of a panel. The first ``count`` of them are also the columns."""
        begin, end = self._first[panel], self._first[panel + 1]
        theirs, place = self._row[self._row_start[panel] :], 0
        own, width = entries[self._entry_start[panel] :], end - begin
        for i in range(len(rows)):
            place = max(place, min(np.int64(rows[i]), end) - begin)
            while theirs[place] != rows[i]:
                place += 1
            line, source = place * width - begin, i * step
            for k in range(min(i + 1, count)):
                own[line + rows[k]] += change[source + k]

    @kernel
    def solve(self, entries: Floats, vector: FloatsOut) -> None:
        """Overwrite ``b`` with the solution."""
        for panel in range(len(self._first) - 1):
            own = vector[self._first[panel] : self._first[panel + 1]]
            rows = self._row[self._row_start[panel] : self._row_start[panel + 1]]
            for i in range(len(rows)):
                line = entries[self._entry_start[panel] + i * len(own) :]
                vector[rows[i]] -= _dot(line, own, min(i, len(own)))
        for row in range(len(vector)):
            vector[row] /= self.pivots[row]
        for panel in range(len(self._first) - 2, -1, -1):
            own = vector[self._first[panel] : self._first[panel + 1]]
            rows = self._row[self._row_start[panel] : self._row_start[panel + 1]]
            for i in range(len(rows) - 1, 0, -1):
                entry = vector[rows[i]]
                line = entries[self._entry_start[panel] + i * len(own) :]
                for k in range(min(i, len(own))):
                    own[k] -= line[k] * entry


@inline_kernel
def _transpose(
    source: Floats, source_step: int, out: FloatsOut, out_step: int, shape: tuple[int, int]
) -> None:
    """Write a matrix of this shape by columns. Each array's lines are its ``step`` apart."""
    for since in range(0, shape[1], NARROW):
        for i in range(shape[0]):
            for k in range(since, min(since + NARROW, shape[1])):
                out[k * out_step + i] = source[i * source_step + k]


@inline_kernel
def _dot(one: Floats, other: Floats, count: int) -> float:
    """Four running sums do not wait for one another."""
    a = b = c = d = 0.0
    for quarter in range(count // 4):
        k = 4 * quarter
        a, b = a + one[k] * other[k], b + one[k + 1] * other[k + 1]
        c, d = c + one[k + 2] * other[k + 2], d + one[k + 3] * other[k + 3]
    for k in range(count & -4, count):
        a += one[k] * other[k]
    return (a + b) + (c + d)
