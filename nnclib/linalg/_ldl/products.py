"""The products ``L D L'`` of finished columns, taken from a panel a tile at a time."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib._jit.lanes import LANES, load, store, zeros
from nnclib.linalg._ldl.panels import WIDEST, Panels

# A tile is a band's rows in so many columns. The wide one fills the vector registers.
TILE, WIDE_TILE = 4, 6
# The rows that a panel's columns span, with a band to spare on either side.
_SPAN = WIDEST + 2 * LANES


class Products(Block):
    """The room in which one thread multiplies."""

    _panels: Panels
    _place: Ints  # of each row in the panel at hand
    _band_place: Ints
    _scaled: Floats  # some rows of L D, by columns
    _product: Floats  # of one band

    def __init__(self, panels: Panels) -> None:
        self._bind(
            _panels=panels,
            _place=np.full(panels.size + 1, panels.waste),
            _band_place=np.empty(LANES, np.int64),
            _scaled=np.zeros(_SPAN * min(panels.size, WIDEST)),
            _product=np.empty(LANES * (WIDEST + WIDE_TILE)),
        )

    @kernel
    def subtract_earlier(
        self, target: int, updates: Ints, pivots: Floats, part: int, n_parts: int
    ) -> None:
        """Take earlier panels from one of ``n_parts`` equal shares of a panel's bands.

        ``updates`` lists each such panel, and the range of its rows that are the target's columns.
        """
        panels, height = self._panels, self._panels.height[target]
        rows = panels.row[panels.row_start[target] :]
        top, end = height * part // n_parts & -LANES, height * (part + 1) // n_parts & -LANES
        end = height if part == n_parts - 1 else end
        for i in range(height):
            self._place[rows[i]] = panels.line(target, i) if top <= i < end else panels.waste
        for at in range(0, len(updates) if top < end else 0, 3):
            span = updates[at + 1], updates[at + 2], int(rows[top]), int(rows[end - 1])
            self._subtract(updates[at], span, panels.first[target], pivots)

    @inline_kernel
    def _subtract(
        self, source: int, span: tuple[int, int, int, int], origin: int, pivots: Floats
    ) -> None:
        """Update the columns that one range of a panel's rows names, in the rows of another."""
        panels, entries, place = self._panels, self._panels.entries, self._band_place
        first, last, lowest, highest = span
        rows, height = panels.row[panels.row_start[source] :], panels.height[source]
        top, depth = first & -LANES, panels.width(source)
        for band in range(top, last, LANES):
            self._scale(source, band, depth, pivots, band - top)
        for band in range(top, height, LANES):
            if rows[band + LANES - 1] < lowest or rows[band] > highest:
                continue
            count, line = min(last, band + LANES) - first, panels.line(source, band)
            for k in range(0, count, WIDE_TILE):
                if count - k > TILE:
                    self._multiply(line, depth, first - top + k, k, True)
                else:
                    self._multiply(line, depth, first - top + k, k, False)
            for lane in range(LANES):
                place[lane] = self._place[
                    rows[band + lane] if band + lane >= first else panels.size
                ]
            if place[LANES - 1] - place[0] == LANES - 1 and place[LANES - 1] < panels.waste:
                for k in range(count):
                    at = place[0] + LANES * (rows[first + k] - origin)
                    store(entries, at, load(entries, at) - load(self._product, LANES * k))
            else:
                for k in range(count):
                    at = LANES * (rows[first + k] - origin)
                    for lane in range(LANES):
                        entries[at + place[lane]] -= self._product[LANES * k + lane]

    @kernel
    def subtract_own(self, panel: int, first: int, last: int, pivots: Floats) -> None:
        """Take a panel's columns before ``first`` from a tile's width of those that follow."""
        panels, entries, top = self._panels, self._panels.entries, first & -LANES
        self._scale(panel, top, first, pivots, 0)
        for band in range(top, panels.height[panel] if first else 0, LANES):
            line = panels.line(panel, band)
            self._multiply(line, first, first - top, 0, False)
            for k in range(first, last):
                change = load(self._product, LANES * (k - first))
                store(entries, line + LANES * k, load(entries, line + LANES * k) - change)

    @inline_kernel
    def _scale(self, panel: int, band: int, depth: int, pivots: Floats, to: int) -> None:
        """Put the first ``depth`` columns of a band of L D in ``_scaled``, from row ``to`` on."""
        line, origin = self._panels.line(panel, band), self._panels.first[panel]
        for k in range(depth):
            scaled = load(self._panels.entries, line + LANES * k) * pivots[origin + k]
            store(self._scaled, _SPAN * k + to, scaled)

    @inline_kernel
    def _multiply(self, line: int, depth: int, row: int, to: int, is_wide: bool) -> None:
        """Set ``_product``, from column ``to``, to a band of L times a tile of scaled rows."""
        scaled = self._scaled
        a = b = c = d = e = f = zeros()
        for k in range(depth):
            column, at = load(self._panels.entries, line + LANES * k), _SPAN * k + row
            a, b = a + column * scaled[at], b + column * scaled[at + 1]
            c, d = c + column * scaled[at + 2], d + column * scaled[at + 3]
            if is_wide:
                e, f = e + column * scaled[at + 4], f + column * scaled[at + 5]
        store(self._product, LANES * to, a)
        store(self._product, LANES * (to + 1), b)
        store(self._product, LANES * (to + 2), c)
        store(self._product, LANES * (to + 3), d)
        if is_wide:
            store(self._product, LANES * (to + 4), e)
            store(self._product, LANES * (to + 5), f)
