"""MATPOWER's cost curves as arcs: one for a polynomial, and one for each linear piece."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from nnclib.models._power_case import COST, MODEL, NCOST, PIECEWISE, PMAX, PMIN, PowerCase
from nnclib.models._rows import Floats, Ints, RowError
from nnclib.solvers import Objective, Quadratic

# Tables print their points to a few digits, so equal slopes can seem to fall by this fraction.
ROUNDED_SLOPE = 1e-4


class Offers(NamedTuple):
    """Arcs that add up to each generator's output. ``cost[k]`` multiplies flow to the power k."""

    generator: Ints
    lower: Floats
    upper: Floats
    cost: Floats


def offers(case: PowerCase) -> Offers:
    """The arcs of the generators in service."""
    if case.gencost is None:
        raise ValueError("the case has no gencost table, so there is no cost to minimise")
    running = np.flatnonzero(case.gen_in_service)
    is_piecewise = case.gencost[running, MODEL] == PIECEWISE
    smooth = running[~is_piecewise]
    count = case.gencost[smooth, NCOST].astype(int)
    n_terms = max(3, count.max(initial=0))
    cost = np.zeros((n_terms, len(smooth)))
    power, arc = np.nonzero(np.arange(n_terms)[:, None] < count)
    cost[power, arc] = case.gencost[smooth[arc], COST + count[arc] - 1 - power]
    parts = [Offers(smooth, case.gen[smooth, PMIN], case.gen[smooth, PMAX], cost)]
    parts += [_pieces(g, case.gen[g], case.gencost[g], n_terms) for g in running[is_piecewise]]
    return Offers(*(np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)))


def _pieces(generator: int, gen: Floats, gencost: Floats, n_terms: int) -> Offers:
    """The pieces between Pmin and Pmax. As in MATPOWER, the two end pieces run on for ever."""
    power, value = gencost[COST : COST + 2 * int(gencost[NCOST])].reshape(-1, 2).T
    if len(power) < 2 or (np.diff(power) <= 0).any():
        cause = "a piecewise-linear cost needs two or more points, in order of rising MW"
        raise RowError("gencost", generator, cause)
    slope = np.diff(value) / np.diff(power)
    if (falls := np.diff(slope) < -ROUNDED_SLOPE * np.abs(slope).max()).any():
        cause = f"the cost must be convex, but its slope falls at {power[1:-1][falls][0]:g} MW"
        raise RowError("gencost", generator, cause)
    corners = power[1:-1]
    first = int(np.searchsorted(corners, gen[PMIN], side="right"))
    inside = corners[(corners > gen[PMIN]) & (corners < gen[PMAX])]
    ends = np.append(inside, gen[PMAX])
    cost = np.zeros((n_terms, len(ends)))
    cost[0, 0] = value[first] - slope[first] * power[first]
    cost[1] = slope[first : first + len(ends)]
    lower, upper = np.append(gen[PMIN], np.zeros(len(inside))), np.append(ends[0], np.diff(ends))
    return Offers(np.full(len(ends), generator), lower, upper, cost)


def total_cost(cost: Floats, n_arcs: int) -> Quadratic | Objective:
    """The sum of polynomials on the first arcs. The rest, up to ``n_arcs``, are free of charge."""
    n_offers = cost.shape[1]
    rest = np.zeros(n_arcs - n_offers)
    if not cost[3:].any():
        return Quadratic(np.append(cost[1], rest), np.append(2 * cost[2], rest), cost[0].sum())
    slope, curvature = polyder(cost), polyder(cost, 2)
    return Objective(
        lambda x: polyval(x[:n_offers], cost, tensor=False).sum(),
        jac=lambda x: np.append(polyval(x[:n_offers], slope, tensor=False), rest),
        hess=lambda x: np.append(polyval(x[:n_offers], curvature, tensor=False), rest),
    )
