"""Telling the bounds that show a problem's size from those that only stand in for none.

Models often write ``1e6`` for no upper bound, and ``1e-9`` to keep a logarithm finite. Such bounds
hold like any other, but sizes that were read from them would be wrong by orders of magnitude.
"""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import FlagsOut, inline_kernel, kernel
from nnclib.linalg import largest_magnitude, typical_magnitude
from nnclib.network import Network

# Caps stand in for none if so many empty binary orders part them from all other data, and from the
# sum of the supplies.
EMPTY_ORDERS = 5
# A floor stands in for 0 if it is below this, and below this share of the typical datum.
SMALL_FLOOR = 1e-3
# A flow is near its cap from this share of it.
NEAR_CAP = 0.1
_N_ORDERS = 2048


def outline(network: Network, x0: Floats | None) -> Network:
    """The network with infinity for each such cap, and 0 for each such floor. Itself if none."""
    supply = network.supply
    known = max(np.abs(supply).sum(), 0.0 if x0 is None else largest_magnitude(x0))
    lower, upper = _without_caps(*_without_floors(network.lower, network.upper, supply), known)
    if lower is network.lower:
        return network
    return Network(network.tail, network.head, supply, lower, upper)


def row_outline(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The same for side rows. Each may have a unit of its own, so it keeps its nearer bound."""
    low, high = _without_caps(lower, upper, 1.0)
    if low is lower:
        return lower, upper
    return np.where(-lower > upper, low, lower), np.where(upper > -lower, high, upper)


def near_caps(network: Network, outline: Network, x: Floats) -> float:
    """The largest flow that is near a cap which the outline lacks, or 0 if there is none.

    Trade, for one, may dwarf all supplies, and then the caps are what shows its size.
    """
    is_near = (x > NEAR_CAP * network.upper) & (outline.upper == np.inf)
    is_near |= (x < NEAR_CAP * network.lower) & (outline.lower == -np.inf)
    return largest_magnitude(x[is_near])


def _without_floors(lower: Floats, upper: Floats, supply: Floats) -> tuple[Floats, Floats]:
    """The same arrays if there is nothing to take out."""
    if (lowest := _lowest_floor(lower, upper)) > SMALL_FLOOR:
        return lower, upper

    def without(most: float) -> tuple[Floats, Floats]:
        is_low = (lower < upper) & (np.maximum(lower, -upper) <= most)
        return np.where(is_low & (lower > 0), 0, lower), np.where(is_low & (upper < 0), 0, upper)

    typical = typical_magnitude(np.concatenate([*without(SMALL_FLOOR), supply]))
    most = SMALL_FLOOR * min(typical or 1.0, 1.0)
    return without(most) if lowest <= most else (lower, upper)


def _without_caps(lower: Floats, upper: Floats, supplied: float) -> tuple[Floats, Floats]:
    """The same arrays if there is nothing to take out."""
    if (cap := _least_loose_cap(lower, upper, supplied, np.zeros(_N_ORDERS, bool))) == np.inf:
        return lower, upper
    return np.where(lower <= -cap, -np.inf, lower), np.where(upper >= cap, np.inf, upper)


@inline_kernel
def _order(value: float) -> int:
    """The exponent's bits of a magnitude. They are 0 for 0, and the last for infinity."""
    return int(np.float64(abs(value)).view(np.int64) >> 52)


@kernel
def _least_loose_cap(lower: Floats, upper: Floats, forced: float, is_used: FlagsOut) -> float:
    """Where the first gap above 1 and all that is ``forced`` ends, if any datum lies below it."""
    for j in range(len(lower)):
        forced = max(forced, lower[j], -upper[j])
        is_used[_order(lower[j])] = is_used[_order(upper[j])] = True
    last, least = _order(forced), _order(max(forced, 1.0))
    for order in range(last + 1, _N_ORDERS - 1):
        if is_used[order] and last > 0 and order > max(last, least) + EMPTY_ORDERS:
            return np.int64(order << 52).view(np.float64)
        last = order if is_used[order] else last
    return np.inf


@kernel
def _lowest_floor(lower: Floats, upper: Floats) -> float:
    lowest = np.inf
    for j in range(len(lower)):
        distance = max(lower[j], -upper[j])
        lowest = min(lowest, distance if distance > 0.0 and lower[j] < upper[j] else np.inf)
    return lowest
