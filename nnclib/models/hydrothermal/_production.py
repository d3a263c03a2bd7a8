"""The power of hydro plants and the level of lakes, each written as a ``Formula``."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyroots, polyval

from nnclib.models._rows import Floats, Ints
from nnclib.models.hydrothermal._curves import Curves, splines
from nnclib.models.hydrothermal._formula import FOREBAY, POLYNOMIALS, A, Formula
from nnclib.models.hydrothermal._tables import Tables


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


class Production:
    """Every plant's MW as a record of one ``formula``, and what each depends on.

    Its s is all else that raises the tailrace: spill, and the discharge of other units.
    """

    def __init__(self, tables: Tables) -> None:
        plants, lakes, site = tables.plants, tables.reservoirs, tables.site
        efficiency, forebay, tailrace = (plants[f] for f in ("efficiency", "forebay", "tailrace"))
        turbine = plants["productivity"] * efficiency
        size = len(turbine)
        terms = np.zeros((len(plants), POLYNOMIALS, max(size + 3, len(forebay), len(tailrace))))
        a, b, c, f, t, loss = terms.transpose(1, 2, 0)
        a[1 : size + 1] = turbine * (1 - plants["loss_pct"] / 100)
        b[:3] = plants["c_0"], plants["c_q"], plants["c_qq"]
        loss[1 : size + 1] -= turbine * plants["loss_m"]
        loss[3 : size + 3] -= turbine * plants["loss_quadratic"]
        b += loss * (plants["efficiency_curve"] == 0)
        c[1:3] = plants["c_v"], plants["c_vv"]
        f[: len(forebay)], t[: len(tailrace)] = forebay, tailrace
        forebay_curve, tailrace_curve = (
            lakes[field][site] * plants["productivity"] > 0
            for field in ("forebay_curve", "tailrace_curve")
        )
        has_backwater = tailrace[1:].any(axis=0) | tailrace_curve
        self.by_spill = plants["spill_raises_tailrace"] * has_backwater
        self.by_others = has_backwater & (np.bincount(site)[site] > 1)
        by_volume = np.vstack([c, f[1:], plants["c_vq"], forebay_curve])
        self.feels_volume = np.count_nonzero(by_volume, axis=0) > 0
        curves = (
            Curves(splines(lakes, "forebay_curve", site)),
            Curves(splines(lakes, "tailrace_curve", site)),
            Curves(splines(plants, "efficiency_curve", np.arange(len(plants)))),
        )
        feels_spill = np.maximum(self.by_spill, self.by_others)
        self.formula = Formula(terms, plants["c_vq"], feels_spill, crests(tables), curves)


def levels(
    tables: Tables, lakes: Ints, sign: Floats | float = 1.0, *, has_datum: bool = True
) -> Formula:
    """The forebay level in m of a list of reservoirs, times ``sign``.

    It comes from the reservoir's curve, or else from its first plant's polynomial. With no datum it
    is measured from the curve's own start, since a rise would be lost in the altitude's rounding.
    """
    forebay = tables.plants["forebay"]
    terms = np.zeros((len(tables.reservoirs), POLYNOMIALS, len(forebay)))
    givers = np.flatnonzero(forebay.any(axis=0))
    sites, first = np.unique(tables.site[givers], return_index=True)
    terms[sites, FOREBAY] = forebay[:, givers[first]].T
    terms, curves = terms[lakes], splines(tables.reservoirs, "forebay_curve", lakes)
    terms[:, A, 0] = sign
    if not has_datum:
        terms[:, FOREBAY, 0], curves = 0.0, [each and each.less_datum() for each in curves]
    zero, none = np.zeros(len(lakes)), Curves([None] * len(lakes))
    return Formula(terms, zero, zero, zero + np.inf, (Curves(curves), none, none))
