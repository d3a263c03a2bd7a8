"""A sparse matrix of fixed pattern whose entries are a linear map of some vector."""

from typing import Self

import numpy as np

from nnclib._jit.kernel import FloatsOut, kernel
from nnclib._runs import starts
from nnclib.linalg import SparseRows
from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._builder import Entries


class Refill:
    """Each term adds ``weight`` times a ``source`` at a ``position`` in the flattened matrix.

    The positions are in order. The matrices that it returns share their read-only pattern.
    """

    def __init__(
        self, shape: tuple[int, int], position: Ints, source: Ints, weight: Floats
    ) -> None:
        is_new = np.diff(position, prepend=-1) != 0
        self._shape, self._source, self._weight = shape, source, weight
        self._position, self._slot = position[is_new], np.cumsum(is_new) - 1
        row, self._index = np.divmod(self._position, shape[1])
        self._start = starts(np.bincount(row, minlength=shape[0]))

    @classmethod
    def of(cls, entries: Entries, n_rows: int, n_columns: int) -> Self:
        """Each entry's row is a position, and its column a source."""
        position, source, weight = entries.triplets()
        order = np.lexsort((source, position))  # so that mirror images are summed alike
        return cls((n_rows, n_columns), position[order], source[order], weight[order])

    def narrowed(self, sources: Ints) -> Self:
        """The terms of these sources alone, which it then takes in this order."""
        place = np.full(max(self._source.max(initial=0), sources.max(initial=0)) + 1, -1)
        place[sources] = np.arange(len(sources))
        kept = np.flatnonzero((source := place[self._source]) >= 0)
        position = self._position[self._slot[kept]]
        return type(self)(self._shape, position, source[kept], self._weight[kept])

    def __call__(self, sources: Floats) -> SparseRows:
        value = np.zeros(len(self._index))
        _add_terms(self._slot, self._source, self._weight, sources, value)
        return SparseRows._wrap(self._shape[1], self._start, self._index, value)


@kernel
def _add_terms(slot: Ints, source: Ints, weight: Floats, sources: Floats, out: FloatsOut) -> None:
    for k in range(len(slot)):
        out[slot[k]] += weight[k] * sources[source[k]]
