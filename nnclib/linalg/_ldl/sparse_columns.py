"""The short columns with which a sparse LDL' factor begins."""

import numpy as np

from nnclib._checks import Floats, Ints, Offsets
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel
from nnclib._jit.lanes import prefetch
from nnclib.linalg._pacer import Pacer

# Most columns have no more entries than this, and each such length has code of its own.
SHORT = 4
# Longer ones mostly update panels, far off in memory. Their places are fetched this far ahead.
AHEAD = 48
# A pivot this far below the terms that made it has lost every digit, and with them its sign.
LOST_PIVOT = 1e-14


@inline_kernel
def sound_pivot(pivot: float, terms: float) -> float:
    """The pivot or, if it is lost in the rounding of ``terms``, that rounding with their sign."""
    return LOST_PIVOT * terms if abs(pivot) <= LOST_PIVOT * abs(terms) else pivot


class SparseColumns(Block):
    """The rows of each column's entries below the diagonal, and where their products go.

    Columns of one length come in runs, over which the loops have no branch to guess. The caller
    keeps the ``entries``, with these columns' first, and fills ``index`` and ``product_place``.
    """

    index: Offsets
    product_place: Offsets  # among the entries, for each pair in a column
    _run_first: Ints
    _run_length: Ints
    _pacer: Pacer

    def __init__(self, lengths: Ints, n_products: int, pacer: Pacer) -> None:
        is_first = np.ones(len(lengths) + 1, bool)
        is_first[1:-1] = lengths[1:] != lengths[:-1]
        first = np.flatnonzero(is_first)
        self._bind(
            index=np.empty(lengths.sum(), np.uint32),
            product_place=np.zeros(n_products + AHEAD, np.uint32),
            _run_first=first,
            _run_length=lengths[first[:-1]],
            _pacer=pacer,
        )

    @kernel
    def factorize(self, entries: FloatsOut, diagonal: FloatsOut, terms: FloatsOut) -> None:
        """Eliminate these columns, as ``LeftLooking.factorize`` does its own."""
        at = done = 0
        for run, length in enumerate(self._run_length):
            span = self._run_first[run], self._run_first[run + 1], at, done
            if length == 1:
                self._eliminate(entries, diagonal, terms, span, 1)
            elif length == 2:
                self._eliminate(entries, diagonal, terms, span, 2)
            elif length == 3:
                self._eliminate(entries, diagonal, terms, span, 3)
            elif length == SHORT:
                self._eliminate(entries, diagonal, terms, span, SHORT)
            else:
                self._eliminate(entries, diagonal, terms, span, length)
            count = (span[1] - span[0]) * length
            at, done = at + count, done + count * (length - 1) // 2
            self._pacer.spend(0.5 * count * length)

    @inline_kernel
    def _eliminate(
        self,
        entries: FloatsOut,
        diagonal: FloatsOut,
        terms: FloatsOut,
        span: tuple[int, int, int, int],
        length: int,
    ) -> None:
        first, end, at, done = span
        for column in range(first, end):
            diagonal[column] = inverse = 1.0 / sound_pivot(diagonal[column], terms[column])
            for k in range(length):
                entry, row = entries[at + k], self.index[at + k]
                entries[at + k] = multiplier = entry * inverse
                diagonal[row] -= multiplier * entry
                terms[row] += np.copysign(multiplier * entry, terms[row])
                for other in range(k):
                    if length > SHORT:
                        prefetch(entries, self.product_place[done + other + AHEAD])
                    entries[self.product_place[done + other]] -= entries[at + other] * entry
                done += k
            at += length

    @kernel
    def forward(self, entries: Floats, vector: FloatsOut) -> None:
        """Solve with these columns of L."""
        at = 0
        for run, length in enumerate(self._run_length):
            span = self._run_first[run], self._run_first[run + 1], at
            if length == 1:
                self._forward(entries, vector, span, 1)
            elif length == 2:
                self._forward(entries, vector, span, 2)
            elif length == 3:
                self._forward(entries, vector, span, 3)
            elif length == SHORT:
                self._forward(entries, vector, span, SHORT)
            else:
                self._forward(entries, vector, span, length)
            at += (span[1] - span[0]) * length

    @inline_kernel
    def _forward(
        self, entries: Floats, vector: FloatsOut, span: tuple[int, int, int], length: int
    ) -> None:
        first, end, at = span
        for column in range(first, end):
            known = vector[column]
            for k in range(length):
                vector[self.index[at + k]] -= entries[at + k] * known
            at += length

    @kernel
    def backward(self, entries: Floats, inverse: Floats, vector: FloatsOut) -> None:
        """Solve with these rows of ``D L'``, given the ``inverse`` pivots."""
        at = len(self.index)
        for run in range(len(self._run_length) - 1, -1, -1):
            span, length = (
                (self._run_first[run], self._run_first[run + 1], at),
                self._run_length[run],
            )
            if length == 1:
                self._backward(entries, inverse, vector, span, 1)
            elif length == 2:
                self._backward(entries, inverse, vector, span, 2)
            elif length == 3:
                self._backward(entries, inverse, vector, span, 3)
            elif length == SHORT:
                self._backward(entries, inverse, vector, span, SHORT)
            else:
                self._backward(entries, inverse, vector, span, length)
            at -= (span[1] - span[0]) * length

    @inline_kernel
    def _backward(
        self,
        entries: Floats,
        inverse: Floats,
        vector: FloatsOut,
        span: tuple[int, int, int],
        length: int,
    ) -> None:
        first, end, at = span
        for column in range(end - 1, first - 1, -1):
            found, at = vector[column] * inverse[column], at - length
            for k in range(length):
                found -= entries[at + k] * vector[self.index[at + k]]
            vector[column] = found
