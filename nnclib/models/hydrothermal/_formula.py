"""The one formula for a plant's power and a lake's level, with its exact derivatives."""

from typing import Any

import numpy as np

from nnclib._jit.block import Block
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel
from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._curves import Curves

DISCHARGE, VOLUME, SPILL = range(3)
VALUE, FIRST = 0, 1
SECOND = {
    (DISCHARGE, DISCHARGE): 4,
    (DISCHARGE, VOLUME): 5,
    (DISCHARGE, SPILL): 6,
    (VOLUME, VOLUME): 7,
    (SPILL, SPILL): 8,
}
"""A jet's rows are the value, the three slopes, and these. Volume and spill do not interact."""
JET = 9
A, B, C, FOREBAY, TAILRACE, LOSS = range(POLYNOMIALS := 6)


class Formula(Block):
    """``P = a(q) (F(v) - T(q + r s)) + b(q) + c(v) + m q v`` for each of some records.

    ``terms`` is records by polynomials by powers. Tabulated curves add to F and T. A tabulated
    efficiency multiplies a, and the polynomial ``LOSS``, which then adds to b. The polynomial T is
    held level past its ``crest``, where its slope is 0.
    """

    _terms: Floats
    _m: Floats
    r: Floats
    crest: Floats
    _forebay: Curves
    _tailrace: Curves
    _efficiency: Curves
    _width: int
    _lengths: Ints

    def __init__(
        self, terms: Floats, m: Floats, r: Floats, crest: Floats, curves: tuple[Curves, ...]
    ) -> None:
        width = terms.shape[2]
        self._bind(
            _terms=terms.flatten(),
            _m=m.astype(float),
            r=r.astype(float),
            crest=crest.astype(float),
            **dict(zip(("_forebay", "_tailrace", "_efficiency"), curves, strict=True)),
            _width=width,
            _lengths=(terms.any(axis=0) * np.arange(1, width + 1)).max(axis=1),
        )

    def jet(self, record: Ints, point: Floats) -> Floats:
        """A column of derivatives for each record listed. ``point`` has the rows q, v and s."""
        self._fill(record, point.ravel(), (jet := np.empty((JET, len(record)))).ravel())
        return jet

    def traced(self, record: Ints, point: Any) -> Any:
        """The value in NumPy's terms, so that a user's function that calls this can be traced."""
        q, v, s = point
        return self.symbolic(record, q, v, np.minimum(q + self.r[record] * s, self.crest[record]))

    def symbolic(self, record: Ints, q: Any, v: Any, outflow: Any) -> Any:
        """The value by sums and products alone, for an ``outflow`` that is within its crest."""
        if any(len(each.origin) for each in (self._forebay, self._tailrace, self._efficiency)):
            raise TypeError("a hydrothermal model with tabulated curves cannot be traced")
        terms = self._terms.reshape(-1, POLYNOMIALS, self._width)[record]
        a, b, c, f, t = (
            _polynomial(terms[:, k, : self._lengths[k]].T, x)
            for k, x in enumerate((q, q, v, v, outflow))
        )
        return a * (f - t) + b + c + self._m[record] * q * v

    @kernel
    def _fill(self, record: Ints, point: Floats, jet: FloatsOut) -> None:
        n = len(record)
        if len(point) != 3 * n:
            raise ValueError("Formula.jet: the point needs a column for each record")
        for cell in range(n):
            k, q, v = record[cell], point[cell], point[n + cell]
            m, r = self._m[k], self.r[k]
            outflow = q + r * point[2 * n + cell]
            a, a1, a2 = self._horner(k, A, q)
            b, b1, b2 = self._horner(k, B, q)
            c, c1, c2 = self._horner(k, C, v)
            f, f1, f2 = self._horner(k, FOREBAY, v)
            if outflow > self.crest[k]:
                t, t1, t2 = self._horner(k, TAILRACE, self.crest[k])[0], 0.0, 0.0
            else:
                t, t1, t2 = self._horner(k, TAILRACE, outflow)
            if self._forebay.has(k):
                e, e1, e2 = self._forebay.at(k, v)
                f, f1, f2 = f + e, f1 + e1, f2 + e2
            if self._tailrace.has(k):
                e, e1, e2 = self._tailrace.at(k, outflow)
                t, t1, t2 = t + e, t1 + e1, t2 + e2
            if self._efficiency.has(k):  # Leibniz's rule
                e, e1, e2 = self._efficiency.at(k, q)
                g, g1, g2 = self._horner(k, LOSS, q)
                a, a1, a2 = a * e, a1 * e + a * e1, a2 * e + 2 * a1 * e1 + a * e2
                b, b1, b2 = b + g * e, b1 + g1 * e + g * e1, b2 + g2 * e + 2 * g1 * e1 + g * e2
            backwater, bend, cross = -a * t1, -a * t2, -a1 * t1
            jet[cell] = a * (f - t) + b + c + m * q * v
            jet[n + cell] = a1 * (f - t) + backwater + b1 + m * v
            jet[2 * n + cell] = a * f1 + c1 + m * q
            jet[3 * n + cell] = r * backwater
            jet[4 * n + cell] = a2 * (f - t) + 2 * cross + bend + b2
            jet[5 * n + cell] = a1 * f1 + m
            jet[6 * n + cell] = r * (cross + bend)
            jet[7 * n + cell] = a * f2 + c2
            jet[8 * n + cell] = r * r * bend

    @inline_kernel
    def _horner(self, record: int, polynomial: int, x: float) -> tuple[float, float, float]:
        """The value, slope and second derivative."""
        first = (record * POLYNOMIALS + polynomial) * self._width
        value = slope = bend = 0.0
        for at in range(first + self._lengths[polynomial] - 1, first - 1, -1):
            bend = bend * x + 2.0 * slope
            slope = slope * x + value
            value = value * x + self._terms[at]
        return value, slope, bend


def _polynomial(terms: Floats, x: Any) -> Any:
    total = 0.0
    for term in terms[::-1]:
        total = total * x + term
    return total
