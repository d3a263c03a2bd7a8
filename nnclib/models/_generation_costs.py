"""MATPOWER's cost curves as arcs: one for a polynomial, and one for each linear piece."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from nnclib.models._power_case import (
    COST,
    MODEL,
    NCOST,
    PIECEWISE,
    PMAX,
    PMIN,
    POLYNOMIAL,
    PowerCase,
)
from nnclib.models._rows import Flags, Floats, Ints, RowError
from nnclib.solvers import Objective, Quadratic

# Tables print their points to a few digits, so equal slopes can seem to fall by this fraction.
ROUNDED_SLOPE = 1e-4


class Offers(NamedTuple):
    """Arcs that add up to the MW of each ``owner``, a generator or a DC line.

    ``cost[k]`` multiplies flow to the power k.
    """

    owner: Ints
    lower: Floats
    upper: Floats
    cost: Floats


def offers(case: PowerCase) -> Offers:
    """The arcs of the generators in service."""
    if case.gencost is None:
        raise ValueError("the case has no gencost table, so there is no cost to minimise")
    limits = case.gen[:, PMIN], case.gen[:, PMAX]
    return _offers("gencost", case.gencost, case.gen_in_service, *limits)


def dcline_offers(case: PowerCase) -> Offers:
    """The arcs of the DC lines in service, which are free of charge without ``dclinecost``."""
    costs = case.dclinecost
    if costs is None:
        costs = np.tile([POLYNOMIAL, 0.0, 0.0, 0.0], (len(case.dcline), 1))
    return _offers("dclinecost", costs, case.dcline_in_service, *case.dcline_limits)


def joined(parts: Sequence[Offers]) -> Offers:
    """The arcs of all the parts, in order."""
    n_terms = max(len(part.cost) for part in parts)
    columns = [np.concatenate(column) for column in zip(*(part[:3] for part in parts), strict=True)]
    costs = [np.pad(part.cost, ((0, n_terms - len(part.cost)), (0, 0))) for part in parts]
    return Offers._make([*columns, np.hstack(costs)])


def _offers(table: str, costs: Floats, in_service: Flags, low: Floats, high: Floats) -> Offers:
    running = np.flatnonzero(in_service)
    is_piecewise = costs[running, MODEL] == PIECEWISE
    smooth = running[~is_piecewise]
    count = costs[smooth, NCOST].astype(int)
    n_terms = max(3, count.max(initial=0))
    cost = np.zeros((n_terms, len(smooth)))
    power, arc = np.nonzero(np.arange(n_terms)[:, None] < count)
    cost[power, arc] = costs[smooth[arc], COST + count[arc] - 1 - power]
    pieces = [_pieces(table, row, costs[row], low[row], high[row]) for row in running[is_piecewise]]
    return joined([Offers(smooth, low[smooth], high[smooth], cost), *pieces])


def _pieces(table: str, row: int, costs: Floats, low: float, high: float) -> Offers:
    """The pieces from ``low`` to ``high``. As in MATPOWER, the two end pieces run on for ever."""
    points = costs[COST : COST + 2 * int(costs[NCOST])].reshape(-1, 2)
    power, value = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)].T
    if len(power) == 1 and low == high:  # a fixed output needs no slope
        return Offers(np.array([row]), np.array([low]), np.array([high]), value[None])
    if len(power) < 2 or (np.diff(power) <= 0).any():
        cause = "a piecewise-linear cost needs two or more points, in order of rising MW"
        raise RowError(table, row, cause)
    slope = np.diff(value) / np.diff(power)
    if (falls := np.diff(slope) < -ROUNDED_SLOPE * np.abs(slope).max()).any():
        cause = f"the cost must be convex, but its slope falls at {power[1:-1][falls][0]:g} MW"
        raise RowError(table, row, cause)
    corners = power[1:-1]
    first = int(np.searchsorted(corners, low, side="right"))
    inside = corners[(corners > low) & (corners < high)]
    ends = np.append(inside, high)
    cost = np.zeros((2, len(ends)))
    cost[0, 0] = value[first] - slope[first] * power[first]
    cost[1] = slope[first : first + len(ends)]
    lower, upper = np.append(low, np.zeros(len(inside))), np.append(ends[0], np.diff(ends))
    return Offers(np.full(len(ends), row), lower, upper, cost)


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
