"""Factoring the panels in turn, without pivoting (Ng and Peyton, 1993).

Threads share the rows of a large update. Each entry gets the same operations in the same order
however many there are, so no result depends on their number.
"""

from collections.abc import Iterator

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel
from nnclib._jit.lanes import LANES, load, magnitudes, store, zeros
from nnclib._jit.threads import share, thread_limit
from nnclib._jit.upcall import Upcall, call_python
from nnclib.linalg._ldl.panels import Panels
from nnclib.linalg._ldl.products import TILE, Products
from nnclib.linalg._ldl.sparse_columns import sound_pivot
from nnclib.linalg._ldl.supernodes import DENSE_SPEED
from nnclib.linalg._pacer import Pacer

# A thread repays its start with about so many sparse multiplications, some 0.6 ms of work.
WORK_PER_THREAD = 1e6
_NONE = -1


class LeftLooking(Upcall):
    """Each finished panel waits in the list of the next one that it must update."""

    _panels: Panels
    _products: Products
    _pacer: Pacer
    _pivots: Floats
    _sizes: Floats  # of what the panel at hand takes from each of its rows' pivots
    _waiting: Ints  # the head of each panel's list,
    _following: Ints  # the next in it,
    _reached: Ints  # and how many of a finished panel's rows have been columns of a target
    _target: int
    _updates: Ints  # as ``Products.subtract_earlier`` takes them
    _n_listed: int
    _n_threads: int  # that they could keep busy

    def __init__(self, panels: Panels, pacer: Pacer) -> None:
        count = len(panels.height)
        self._bind(
            _panels=panels,
            _products=Products(panels),
            _pacer=pacer,
            _pivots=np.ones(panels.size),
            _sizes=np.empty(panels.size + LANES),
            _updates=np.empty(3 * count, np.int64),
            **{name: np.empty(count, np.int64) for name in ("_waiting", "_following", "_reached")},
        )

    @kernel
    def factorize(self, diagonal: FloatsOut, terms: FloatsOut) -> None:
        """Factor in place, and leave the inverse pivots in ``diagonal``.

        ``terms`` has the size of what has gone into each pivot, signed as that should be.
        """
        panels = self._panels
        for panel in range(len(self._waiting)):
            self._waiting[panel] = _NONE
        for panel in range(len(self._waiting)):
            work, width = self._list_updates(panel), panels.width(panel)
            self._n_threads = int(work / WORK_PER_THREAD)
            if self._n_threads > 1:
                call_python(self.identity)
            else:
                updates = self._updates[: self._n_listed]
                self._products.subtract_earlier(panel, updates, self._pivots, 0, 1)
            self._eliminate(panel, diagonal, terms)
            self._queue(panel, width)
            self._pacer.spend(work + _work(width, panels.height[panel], width))

    def respond(self) -> None:
        """Share the listed updates among threads."""
        count, updates = min(self._n_threads, thread_limit()), self._updates[: self._n_listed]

        def subtract(parts: Iterator[int]) -> None:
            products = Products(self._panels)
            for part in parts:
                products.subtract_earlier(self._target, updates, self._pivots, part, count)

        share(subtract, count)

    @inline_kernel
    def _list_updates(self, target: int) -> float:
        """Pass the panels that wait for this one on to their next, and count their work on it."""
        panels, count, work = self._panels, 0, 0.0
        while self._waiting[target] != _NONE:
            source = self._waiting[target]
            rows, height = panels.row[panels.row_start[source] :], panels.height[source]
            first = last = self._reached[source]
            while last < height and rows[last] < panels.first[target + 1]:
                last += 1
            self._waiting[target] = self._following[source]
            self._queue(source, last)
            for each in source, first, last:
                self._updates[count], count = each, count + 1
            work += _work(last - first, height - first, panels.width(source))
        self._target, self._n_listed = target, count
        return work

    @inline_kernel
    def _queue(self, panel: int, reached: int) -> None:
        panels, self._reached[panel] = self._panels, reached
        if reached < panels.height[panel]:
            target = panels.panel_of[panels.row[panels.row_start[panel] + reached]]
            self._following[panel], self._waiting[target] = self._waiting[target], panel

    @kernel
    def _eliminate(self, panel: int, diagonal: FloatsOut, terms: FloatsOut) -> None:
        """Factor a panel of which all earlier ones have been taken out."""
        panels, entries, sizes = self._panels, self._panels.entries, self._sizes
        rows, height = panels.row[panels.row_start[panel] :], panels.height[panel]
        width, origin = panels.width(panel), panels.first[panel]
        for band in range(0, height, LANES):
            store(sizes, band, zeros())
        for first in range(0, width, TILE):
            last, top = min(first + TILE, width), first & -LANES
            self._products.subtract_own(panel, first, last, self._pivots)
            for k in range(first, last):
                own, size = panels.line(panel, top) + LANES * k - top, terms[origin + k]
                pivot = diagonal[origin + k] + entries[own + k]
                pivot = sound_pivot(pivot, size + np.copysign(sizes[k], size))
                self._pivots[origin + k], diagonal[origin + k] = pivot, 1.0 / pivot
                for i in range(top, k + 1):  # solves run over whole bands
                    entries[own + i] = 0.0
                self._divide(panel, k, last, diagonal[origin + k])
        for i in range(width, height):
            terms[rows[i]] += np.copysign(sizes[i], terms[rows[i]])

    @inline_kernel
    def _divide(self, panel: int, k: int, last: int, inverse: float) -> None:
        """Divide column ``k`` by its pivot, and take it out of those before ``last``."""
        panels, entries, top = self._panels, self._panels.entries, k & -LANES
        own = panels.line(panel, top) + LANES * k - top
        for later in range(k + 1, last):
            factor = entries[own + later] * inverse
            for band in range(top, panels.height[panel], LANES):
                line = panels.line(panel, band)
                change = load(entries, line + LANES * k) * factor
                store(entries, line + LANES * later, load(entries, line + LANES * later) - change)
        for band in range(top, panels.height[panel], LANES):
            at = panels.line(panel, band) + LANES * k
            column = load(entries, at)
            store(entries, at, column * inverse)
            grown = magnitudes(column * inverse * column)
            store(self._sizes, band, load(self._sizes, band) + grown)


@inline_kernel
def _work(n_columns: int, n_rows: int, depth: int) -> float:
    return n_columns * n_rows * (1.0 + depth / DENSE_SPEED)
