"""The power of hydro plants, and its exact derivatives."""

import numpy as np
from numpy.polynomial.polynomial import polyder

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._tables import Table

DISCHARGE, VOLUME, SPILL = range(3)
SECOND = {
    (DISCHARGE, DISCHARGE): 0,
    (DISCHARGE, VOLUME): 1,
    (DISCHARGE, SPILL): 2,
    (VOLUME, VOLUME): 3,
    (SPILL, SPILL): 4,
}
"""The row of ``Production.hessian`` for each pair. Volume and spill do not interact."""


class Production:
    """``P = a(q) (F(v) - T(q + r s)) + b(q) + c(v) + m q v`` for a list of plants, with repeats.

    Every plant's function has this form, in five polynomials that are evaluated together. Each
    method takes the three rows q, v and s, with a column for each entry of the list.
    """

    def __init__(self, plants: Table, plant: Ints) -> None:
        efficiency, forebay, tailrace = (plants[f] for f in ("efficiency", "forebay", "tailrace"))
        turbine = plants["productivity"] * efficiency
        size = len(turbine)
        terms = np.zeros((max(size + 3, len(forebay), len(tailrace)), 5, len(plants)))
        a, b, c, f, t = terms.transpose(1, 0, 2)
        a[1 : size + 1] = turbine * (1 - plants["loss_pct"] / 100)
        b[:3] = plants["c_0"], plants["c_q"], plants["c_qq"]
        b[1 : size + 1] -= turbine * plants["loss_m"]
        b[3 : size + 3] -= turbine * plants["loss_quadratic"]
        c[1:3] = plants["c_v"], plants["c_vv"]
        f[: len(forebay)], t[: len(tailrace)] = forebay, tailrace
        terms = terms[: np.flatnonzero(terms.any(axis=(1, 2))).max(initial=0) + 1]
        self._terms = [polyder(terms, order).take(plant, axis=2) for order in range(3)]
        self._m = plants["c_vq"][plant]
        self.feels_spill = (plants["spill_raises_tailrace"] * tailrace[1:].any(axis=0))[plant]
        self.feels_volume = np.vstack([c, f[1:], plants["c_vq"]]).take(plant, axis=1).any(axis=0)

    def _polynomials(self, point: Floats, n_orders: int) -> list[Floats]:
        """The rows a, b, c, F and T, then their derivatives."""
        at = point[[DISCHARGE, DISCHARGE, VOLUME, VOLUME, DISCHARGE]]
        at[-1] += self.feels_spill * point[SPILL]
        results = []
        for terms in self._terms[:n_orders]:
            total = terms[-1].copy()
            for term in terms[-2::-1]:
                total *= at
                total += term
            results.append(total)
        return results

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
