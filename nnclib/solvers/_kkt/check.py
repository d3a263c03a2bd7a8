"""The final check, without which no result is ``optimal``.

It sees the user's functions, the point, the prices and ``tol``, all in the user's units, and
nothing of the solver's scales or basis. docs/solving.md states the same rule in words.
"""

from typing import NamedTuple

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.terms import active_prices, cost_terms, row_terms, usable, worst_ratio

# However large its terms, a row is off by at most this many times tol ...
MOST_TOLERANCES = 100.0
# ... unless it is off by under this share of them.
NEGLIGIBLE_SHARE = 1e-9
# Rounding may leave this share of a node price, or of a variable, in doubt.
ROUNDING = 1e-13


class KKTResiduals(NamedTuple):
    """The worst violation and the worst usable reduced cost, each over its own scale."""

    primal: float
    dual: float
    row_prices: Floats
    reduced_costs: Floats


def check_kkt(point: Point, node_prices: Floats, row_prices: Floats, tol: float) -> KKTResiduals:
    """The residuals of the KKT conditions. The point passes if both are at most ``tol``."""
    functions, size = point.functions, np.abs(point.x)
    violation, terms = row_terms(point, size)
    scale = row_scales(terms, tol)
    primal = worst_ratio(violation, scale)

    # A price on a slack row is dropped, so whatever it was balancing shows in the reduced costs.
    row_prices = active_prices(point, row_prices, tol * scale[len(node_prices) :])
    reduced, terms, level = cost_terms(point, node_prices, row_prices)
    width = functions.network.upper - functions.network.lower
    nearness = tol * np.where(width > 0.0, np.minimum(width, 1.0), 1.0) + ROUNDING * size
    excess = usable(point, reduced, nearness) - ROUNDING * level - functions.gradient_error(point)
    scale = np.maximum(terms, 1.0)
    dual = worst_ratio(excess, scale) if point.is_finite else np.inf
    if primal <= tol < dual < np.inf:
        dual = worst_ratio(excess - _rounding(point, node_prices, row_prices, reduced), scale)
    return KKTResiduals(primal, dual, row_prices, reduced)


def row_scales(terms: Floats, tol: float) -> Floats:
    """How many times ``tol`` each row may be off, given the sum of its terms."""
    return np.clip(terms, 1.0, np.maximum(MOST_TOLERANCES, NEGLIGIBLE_SHARE / tol * terms))


def _rounding(point: Point, node_prices: Floats, row_prices: Floats, reduced: Floats) -> Floats:
    """How far each reduced cost moves, at the least, when only the last digits of ``x`` change.

    A kink moves it one way alone, so the lesser of two opposite moves is taken.
    """
    moves = ROUNDING * point.x * (1.0 + 0.5 * np.sin(np.arange(len(point.x))))
    nearby = (point.functions.at(point.x + sign * moves) for sign in (1, -1))
    one, other = (np.abs(cost_terms(each, node_prices, row_prices)[0] - reduced) for each in nearby)
    return np.nan_to_num(np.minimum(one, other), posinf=0.0)
