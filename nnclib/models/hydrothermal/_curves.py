"""Tabulated curves as cubic splines with two continuous derivatives and the table's own shape."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel
from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._tables import Table, Tables

FITTED = {
    "forebay_curve": "reservoirs",
    "tailrace_curve": "reservoirs",
    "efficiency_curve": "plants",
}
MOST_INTERVALS = 40
"""A longer table is fitted by least squares, with knots at this many of its intervals."""
PIECES_PER_INTERVAL = 3
"""Enough for a spline to pass a step in the table without overshooting it."""
STIFFNESS = 0.02
"""The weight of bending against missing a point. A sheer step is missed by 0.5% of its height."""


class Spline(NamedTuple):
    """Piece i is ``sum(terms[k, i] * (x - origin[i]) ** k)``. The first and last are lines."""

    origin: Floats
    terms: Floats
    error: float
    """The most by which it misses a point."""

    def less_datum(self) -> "Spline":
        """The same, less its first value."""
        return self._replace(terms=np.vstack([self.terms[0] - self.terms[0, 0], self.terms[1:]]))


@lru_cache(maxsize=4096)
def fit(points: tuple[tuple[float, float], ...], is_efficiency: bool) -> Spline:
    """A shape-constrained smoothing spline.

    A spline rises wherever its B-spline coefficients do. So their steps get the signs of the
    table's steps, and nonnegative least squares finds their sizes.
    """
    from scipy.interpolate import BSpline

    x, y = np.transpose(points)
    count = min(len(x) - 1, MOST_INTERVALS)
    chosen = x[np.linspace(0, len(x) - 1, count + 1).round().astype(int)]
    knots = np.interp(
        np.linspace(0, count, PIECES_PER_INTERVAL * count + 1), range(count + 1), chosen
    )
    padded, size = np.pad(knots, 3, "edge"), len(knots) + 2
    greville = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3
    steps = np.tri(size, size - 1, -1)
    for end, inner in (0, 1), (-1, -2):  # one slope for both, so that it ends as a straight line
        steps[:, inner] += steps[:, end] * np.diff(greville)[end] / np.diff(greville)[inner]
    steps = steps[:, 1:-1] * np.sign(np.diff(np.interp(greville[1:-1], x, y)))
    basis = BSpline(padded, steps, 3)
    values, stiffness = basis(x), STIFFNESS * np.gradient(knots) ** 2
    matrix = np.vstack([values - values.mean(axis=0), stiffness[:, None] * basis(knots, 2)])
    rises = nnls(matrix, np.append(y - y.mean(), 0 * knots), maxiter=30 * size)[0]
    spline = BSpline(padded, steps @ rises + (y - values @ rises).mean(), 3)
    if is_efficiency and x[0] > 0 and spline(x[0]) < x[0] * spline(x[0], 1):
        return fit(((0.0, 0.0), *points), True)  # the line before the table would go negative
    origin = np.append(knots[0], knots)
    terms = np.array([spline(origin, order) / scale for order, scale in enumerate((1, 1, 2, 6))])
    terms[2:, [0, -1]] = 0.0
    return Spline(origin, terms, float(np.abs(spline(x) - y).max()))


def fit_errors(tables: Tables) -> dict[str, dict[str, float]]:
    """For each kind of curve in a case, each record's largest miss."""
    errors: dict[str, dict[str, float]] = {}
    for field, title in FITTED.items():
        table = getattr(tables, title)
        for name, points in zip(table.names, table.values(field), strict=True):
            if points:
                errors.setdefault(field, {})[name] = fit(points, title == "plants").error
    return errors


class Curves(Block):
    """The splines of a list of records, end to end. A record with no curve has no pieces."""

    origin: Floats
    _terms: Floats
    _start: Ints

    def __init__(self, splines: Sequence[Spline | None]) -> None:
        fitted = [spline for spline in splines if spline]
        self._bind(
            origin=np.concatenate([[], *(spline.origin for spline in fitted)]),
            _terms=np.concatenate([[], *(spline.terms.T.ravel() for spline in fitted)]),
            _start=np.cumsum([0, *(len(spline.origin) if spline else 0 for spline in splines)]),
        )

    @inline_kernel
    def has(self, record: int) -> bool:
        """Whether a record has a curve."""
        return self._start[record] < self._start[record + 1]

    @inline_kernel
    def at(self, record: int, x: float) -> tuple[float, float, float]:
        """The value and two derivatives."""
        piece, beyond = self._start[record], self._start[record + 1]
        while beyond - piece > 1:
            middle = (piece + beyond) // 2
            piece, beyond = (middle, beyond) if self.origin[middle] <= x else (piece, middle)
        terms, d = self._terms[4 * piece :], x - self.origin[piece]
        c0, c1, c2, c3 = terms[0], terms[1], terms[2], terms[3]
        return (
            c0 + d * (c1 + d * (c2 + d * c3)),
            c1 + d * (2 * c2 + 3 * d * c3),
            2 * c2 + 6 * d * c3,
        )


def splines(table: Table, field: str, records: Ints) -> list[Spline | None]:
    """The curves in one field of some records."""
    curves, is_efficiency = table.values(field), table.title == "plants"
    return [fit(curves[k], is_efficiency) if curves[k] else None for k in records.tolist()]
