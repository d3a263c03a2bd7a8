"""The power of hydro plants, and its exact derivatives."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyroots, polyval

from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._curves import Curves
from nnclib.models.hydrothermal._tables import Tables

DISCHARGE, VOLUME, SPILL = range(3)
SECOND = {
    (DISCHARGE, DISCHARGE): 0,
    (DISCHARGE, VOLUME): 1,
    (DISCHARGE, SPILL): 2,
    (VOLUME, VOLUME): 3,
    (SPILL, SPILL): 4,
}
"""The row of ``Production.hessian`` for each pair. Volume and spill do not interact."""
# Polynomials are differentiated so many at a time, which keeps their sums in the nearest cache.
BATCH = 256


def crests(tables: Tables) -> Floats:
    """The outflow from which each plant's tailrace polynomial is held level, or infinity.

    A fitted polynomial often turns over beyond its data, so that a flood would raise the head. A
    spill limit says how far the fit is trusted. Without one, it is trusted to its first maximum.
    """
    plants, tailrace = tables.plants, tables.plants["tailrace"]
    is_free = np.isinf(tables.reservoirs["spill_max"][:, tables.site]).any(axis=0)
    is_exposed = is_free & (plants["spill_raises_tailrace"] > 0) & tailrace[2:].any(axis=0)
    slopes, found = polyder(tailrace), np.full(len(plants), np.inf)
    for plant in np.flatnonzero(is_exposed):
        roots = polyroots(slopes[:, plant])
        turns = roots.real[(roots.imag == 0) & (roots.real > 0)]
        found[plant] = turns[polyval(turns, polyder(slopes[:, plant])) < 0].min(initial=np.inf)
    return found


@kernel
def _differentiate(terms: Floats, at: Floats, out: FloatsOut) -> None:
    """Horner's rule for the values, slopes and second derivatives, the three rows of ``out``.

    ``terms`` has a row for each power, and like ``out`` a column for each point of ``at``.
    """
    count = len(at)
    for first in range(0, count, BATCH):
        x = at[first : first + BATCH]
        value, slope, bend = out[first:], out[count + first :], out[2 * count + first :]
        for k in range(len(x)):
            value[k] = slope[k] = bend[k] = 0.0
        for power in range(len(terms) // count - 1, -1, -1):
            term = terms[power * count + first :]
            for k in range(len(x)):
                bend[k] = bend[k] * x[k] + 2.0 * slope[k]
                slope[k] = slope[k] * x[k] + value[k]
                value[k] = value[k] * x[k] + term[k]


class Production:
    """``P = a(q) (F(v) - T(q + s)) + b(q) + c(v) + m q v`` for a list of plants, with repeats.

    Every plant's function has this form, in five polynomials that are evaluated together, and
    then amended by any tabulated curves. Each method takes the three rows q, v and s, with a
    column for each entry of the list. s is all else that raises the tailrace: spill, and the
    discharge of other units. The polynomial T is held level past its crest, where its slope is 0.
    """

    def __init__(self, tables: Tables, plant: Ints) -> None:
        plants, lakes, site = tables.plants, tables.reservoirs, tables.site
        efficiency, forebay, tailrace = (plants[f] for f in ("efficiency", "forebay", "tailrace"))
        turbine = plants["productivity"] * efficiency
        size = len(turbine)
        terms = np.zeros((max(size + 3, len(forebay), len(tailrace)), 5, len(plants)))
        a, b, c, f, t = terms.transpose(1, 0, 2)
        a[1 : size + 1] = turbine * (1 - plants["loss_pct"] / 100)
        b[:3] = plants["c_0"], plants["c_q"], plants["c_qq"]
        losses = turbine * (plants["efficiency_curve"] == 0)
        b[1 : size + 1] -= losses * plants["loss_m"]
        b[3 : size + 3] -= losses * plants["loss_quadratic"]
        c[1:3] = plants["c_v"], plants["c_vv"]
        f[: len(forebay)], t[: len(tailrace)] = forebay, tailrace
        terms = terms[: np.flatnonzero(terms.any(axis=(1, 2))).max(initial=1) + 1]
        self._terms = terms.take(plant, axis=2)
        self._m, self._crest = plants["c_vq"][plant], crests(tables)[plant]
        self._forebay = Curves(lakes, "forebay_curve", site[plant])
        self._tailrace = Curves(lakes, "tailrace_curve", site[plant])
        self._efficiency = Curves(plants, "efficiency_curve", plant)
        self._losses = -plants["productivity"] * [plants["loss_m"], plants["loss_quadratic"]]
        self._losses = self._losses[:, plant[self._efficiency.cells]]
        forebay_curve, tailrace_curve = (
            lakes[field][site] * plants["productivity"] > 0
            for field in ("forebay_curve", "tailrace_curve")
        )
        has_backwater = tailrace[1:].any(axis=0) | tailrace_curve
        self.by_spill = (plants["spill_raises_tailrace"] * has_backwater)[plant]
        self.by_others = (has_backwater & (np.bincount(site)[site] > 1))[plant]
        self.feels_spill = np.maximum(self.by_spill, self.by_others)
        by_volume = np.vstack([c, f[1:], plants["c_vq"], forebay_curve])
        self.feels_volume = np.count_nonzero(by_volume, axis=0)[plant] > 0

    def _polynomials(self, point: Floats, n_orders: int) -> list[Floats]:
        """The rows a, b, c, F and T, then their derivatives."""
        at = point[[DISCHARGE, DISCHARGE, VOLUME, VOLUME, DISCHARGE]]
        at[-1] += self.feels_spill * point[SPILL]
        outflow = at[-1].copy()
        at[-1] = np.minimum(outflow, self._crest)
        if n_orders == 1:  # in NumPy, so that a user's function that calls this can be traced
            results = [total := self._terms[-1].copy()]
            for term in self._terms[-2::-1]:
                total *= at
                total += term
        else:
            orders = np.empty((3, *at.shape))
            _differentiate(self._terms.ravel(), at.ravel(), orders.ravel())
            results = list(orders[:n_orders])
        for derivative in results[1:]:
            derivative[-1, outflow > self._crest] = 0.0
        for row, curves, x in (3, self._forebay, point[VOLUME]), (4, self._tailrace, outflow):
            if len(curves.cells):
                for total, level in zip(results, curves(x), strict=False):
                    total[row, curves.cells] += level
        if len(self._efficiency.cells):
            self._apply_efficiency(results, point[DISCHARGE])
        return results

    def _apply_efficiency(self, results: list[Floats], discharge: Floats) -> None:
        """Multiply a, and the head losses in b, by a tabulated efficiency: Leibniz's rule."""
        cells, (fixed, rising) = self._efficiency.cells, self._losses
        q, (e, e1, e2) = discharge[cells], self._efficiency(discharge)
        a, a1 = results[0][0, cells], self._terms[1, 0, cells]
        loss, loss1, loss2 = (
            q * (fixed + rising * q * q),
            fixed + 3 * rising * q * q,
            6 * rising * q,
        )
        of_a = a * e, a1 * e + a * e1, 2 * a1 * e1 + a * e2
        of_b = loss * e, loss1 * e + loss * e1, loss2 * e + 2 * loss1 * e1 + loss * e2
        for total, new_a, more_b in zip(results, of_a, of_b, strict=False):
            total[0, cells] = new_a
            total[1, cells] += more_b

    def value(self, point: Floats) -> Floats:
        """The MW."""
        a, b, c, f, t = self._polynomials(point, 1)[0]
        return a * (f - t) + b + c + self._m * point[DISCHARGE] * point[VOLUME]

    def gradient(self, point: Floats) -> Floats:
        """The derivatives in q, v and s."""
        (a, _, _, f, t), (a1, b1, c1, f1, t1) = self._polynomials(point, 2)
        backwater = -a * t1
        by_discharge = a1 * (f - t) + backwater + b1 + self._m * point[VOLUME]
        by_volume = a * f1 + c1 + self._m * point[DISCHARGE]
        return np.array([by_discharge, by_volume, self.feels_spill * backwater])

    def hessian(self, point: Floats) -> Floats:
        """The second derivatives, in the order of ``SECOND``."""
        (a, _, _, f, t), (a1, _, _, f1, t1), (a2, b2, c2, f2, t2) = self._polynomials(point, 3)
        bend, cross, r = -a * t2, -a1 * t1, self.feels_spill
        twice_by_discharge = a2 * (f - t) + 2 * cross + bend + b2
        return np.array(
            [twice_by_discharge, a1 * f1 + self._m, r * (cross + bend), a * f2 + c2, r * bend]
        )


class Level:
    """The forebay level of a list of reservoirs, times ``sign``, with the methods of a production.

    It comes from the reservoir's curve, or else from its first plant's polynomial.
    """

    def __init__(self, tables: Tables, lake: Ints, sign: Floats | float = 1.0) -> None:
        forebay = tables.plants["forebay"]
        terms = np.zeros((len(forebay), len(tables.reservoirs)))
        givers = np.flatnonzero(forebay.any(axis=0))
        sites, first = np.unique(tables.site[givers], return_index=True)
        terms[:, sites] = forebay[:, givers[first]]
        self._terms, self._sign = terms[:, lake], sign
        self._curves = Curves(tables.reservoirs, "forebay_curve", lake)

    def drop_datum(self) -> None:
        """Measure from each curve's own start. A rise is else lost in the altitude's rounding."""
        self._terms[0] = 0.0
        self._curves.drop_datum()

    def _derivative(self, point: Floats, order: int) -> Floats:
        level = polyval(point[VOLUME], polyder(self._terms, order), tensor=False)
        if len(self._curves.cells):
            level[self._curves.cells] += self._curves(point[VOLUME])[order]
        return self._sign * level

    def value(self, point: Floats) -> Floats:
        """The level in m."""
        return self._derivative(point, 0)

    def gradient(self, point: Floats) -> Floats:
        """The derivatives in q, v and s."""
        return np.outer(np.arange(3) == VOLUME, self._derivative(point, 1))

    def hessian(self, point: Floats) -> Floats:
        """The second derivatives, in the order of ``SECOND``."""
        is_volume = np.arange(len(SECOND)) == SECOND[VOLUME, VOLUME]
        return np.outer(is_volume, self._derivative(point, 2))
