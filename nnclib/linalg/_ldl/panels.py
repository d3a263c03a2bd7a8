"""The dense panels in which a sparse LDL' factor ends: their layout, and solves with them."""

import numpy as np

from nnclib._checks import Floats, Ints, Offsets
from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, IntsOut, inline_kernel, kernel
from nnclib._jit.lanes import LANES, gather, load, store, total, zeros
from nnclib._runs import starts

# A supernode is cut into panels of at most this many columns, so that a product works in cache.
WIDEST = 64


class Panels(Block):
    """Consecutive columns of L that share their rows.

    A panel's rows are its own columns and then those below, as ``include`` lists them. They are
    stored in bands of ``LANES`` rows, each band by columns. The last band is filled out with zeros
    in the row ``size``, which follows all others.
    """

    size: int
    entries: Floats
    waste: int  # where a band of the entries begins that nothing reads
    panel_of: Ints  # each column
    first: Ints
    height: Ints
    row_start: Ints
    row: Offsets
    _entry_start: Ints
    _leader: Ints  # the first panel of each one's supernode
    _sums: Floats

    def __init__(self, labels: Ints, below: Ints, before: int, after: int) -> None:
        """Neighbours with one label are a supernode, and ``below`` counts each column's entries.

        So many more ``entries`` come ``before`` and ``after`` the panels', for the caller's use.
        """
        size, column = len(labels), np.arange(len(labels))
        begin, end = labels.searchsorted(labels), labels.searchsorted(labels, "right")
        is_first = (column - begin) % WIDEST == 0
        panel_of, first = is_first.cumsum() - 1, np.flatnonzero(is_first)
        heights = end[first] - first + below[end[first] - 1]
        heights += -heights % LANES
        row_start = starts(heights)
        entry_start = before + starts(np.minimum(end[first] - first, WIDEST) * heights)
        if (n_entries := entry_start[-1] + LANES * (WIDEST + 1) + after) >= 2**32:
            raise MemoryError(f"the factor L would have {n_entries} entries, which is too many")
        entries = np.zeros(n_entries)
        entry_start += -(entries.ctypes.data // entries.itemsize + before) % LANES  # a cache line
        self._bind(
            size=size,
            entries=entries,
            waste=entry_start[-1],
            panel_of=panel_of,
            first=np.append(first, size),
            height=np.zeros(len(first), np.int64),
            row_start=row_start,
            row=np.full(row_start[-1], size, np.uint32),
            _entry_start=entry_start,
            _leader=panel_of[begin[first]],
            _sums=np.empty(LANES * WIDEST),
        )

    @inline_kernel
    def width(self, panel: int) -> int:
        return self.first[panel + 1] - self.first[panel]

    @inline_kernel
    def line(self, panel: int, i: int) -> int:
        """Where a panel's row begins among the entries. Its columns are ``LANES`` apart."""
        return self._entry_start[panel] + (i & -LANES) * self.width(panel) + (i & (LANES - 1))

    @kernel
    def include(self, row: int, column: int, place: IntsOut) -> None:
        """Make room for an entry and what it fills in. Rows come in order, diagonals first.

        ``place`` learns where each of them is among the entries.
        """
        panel = self._leader[self.panel_of[column]]
        while True:
            rows, height = self.row[self.row_start[panel] :], self.height[panel]
            if height and rows[height - 1] == row:
                return
            rows[height], self.height[panel] = row, height + 1
            own, line = place[self.first[panel] : self.first[panel + 1]], self.line(panel, height)
            for k in range(len(own)):
                own[k] = line + LANES * k
            if height < len(own):
                return
            above = self.panel_of[rows[len(own)]]
            panel = above if self._leader[above] == self._leader[panel] else self._leader[above]

    @kernel
    def forward(self, vector: FloatsOut) -> None:
        """Solve with L. The vector has a spare entry at its end."""
        entries, known = self.entries, self._sums
        for panel in range(len(self.height)):
            rows = self.row[self.row_start[panel] : self.row_start[panel + 1]]
            width, origin = self.width(panel), self.first[panel]
            for band in range(0, len(rows), LANES):
                line, done = self.line(panel, band), min(band, width)
                even, odd = gather(vector, rows, band), zeros()
                for k in range(0, done - 1, 2):
                    even -= load(entries, line + LANES * k) * vector[origin + k]
                    odd -= load(entries, line + LANES * (k + 1)) * vector[origin + k + 1]
                for k in range(done & -2, done):
                    even -= load(entries, line + LANES * k) * vector[origin + k]
                even += odd
                store(known, 0, even)
                for k in range(band, min(band + LANES, width)):
                    even -= load(entries, line + LANES * k) * known[k - band]
                    store(known, 0, even)
                for lane in range(LANES):
                    vector[rows[band + lane]] = known[lane]

    @kernel
    def backward(self, inverse: Floats, vector: FloatsOut) -> None:
        """Solve with ``D L'``, given the ``inverse`` pivots."""
        entries, sums, vector[len(inverse)] = self.entries, self._sums, 0.0
        for panel in range(len(self.height) - 1, -1, -1):
            rows = self.row[self.row_start[panel] : self.row_start[panel + 1]]
            width, origin = self.width(panel), self.first[panel]
            for k in range(width):
                store(sums, LANES * k, zeros())
            for band in range(len(rows) - LANES, -1, -LANES):
                line = self.line(panel, band)
                for k in range(min(band + LANES, width) - 1, band - 1, -1):
                    own = load(entries, line + LANES * k) * gather(vector, rows, band)
                    taken = total(load(sums, LANES * k) + own)
                    vector[origin + k] = vector[origin + k] * inverse[origin + k] - taken
                known = gather(vector, rows, band)
                for k in range(min(band, width) - 1, -1, -1):
                    more = load(entries, line + LANES * k) * known
                    store(sums, LANES * k, load(sums, LANES * k) + more)
