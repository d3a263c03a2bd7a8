"""The sizes in a problem's data: what is mere rounding, and what is a typical flow."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, row_maxima, typical_magnitude
from nnclib.network import Network

# In the user's units, a number this small is what rounding left of a difference of plain ones.
DUST = 1e-15
# So is one below this share of the largest that it is listed with.
LOST_SHARE = 1e-13
# A supply or a row's bound that is lost beside the rest of the data is dust, up to this size.
COARSEST_DUST = 1e-9
# A bound this large is meant as infinite.
NO_BOUND = 1e15
# Some bounds are far looser than the flows, so a typical flow is at most this many of the least.
LOOSENESS = 100.0


def dust_level(network: Network, lower: Floats, upper: Floats) -> float:
    """The size up to which a supply, a row's bound or a violation is the rounding of the data."""
    data = network.supply, network.lower, network.upper, lower, upper
    return min(max(DUST, LOST_SHARE * max(map(_largest_bound, data))), COARSEST_DUST)


@kernel
def _largest_bound(values: Floats) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value) if abs(value) < NO_BOUND else 0.0)
    return largest


def flow_unit(network: Network, side: SparseRows, lower: Floats, upper: Floats) -> float:
    """A typical flow: what supplies and bounds force, or else what the tighter bounds allow."""
    row_maxima(side, slope := np.empty(side.n_rows))
    dust = dust_level(network, lower, upper)
    forced = np.empty(len(slope) + network.n_nodes + network.n_arcs)
    at = _list_forced(lower, upper, dust, forced, 0)
    forced[:at] /= slope
    at = _list_forced(network.supply, network.supply, dust, forced, at)
    _list_forced(network.lower, network.upper, DUST, forced, at)
    if size := typical_magnitude(forced):
        return size
    rows = [without_dust(each, dust) / slope for each in (lower, upper)]
    arcs = [without_dust(each, DUST) for each in (network.lower, network.upper)]
    bounds = np.abs(np.concatenate(rows + arcs))
    bounds = bounds[(bounds > 0) & (bounds < NO_BOUND)]
    return min(typical_magnitude(bounds), LOOSENESS * bounds.min()) if len(bounds) else 1.0


@kernel
def _list_forced(lower: Floats, upper: Floats, dust: float, out: FloatsOut, first: int) -> int:
    """Write from ``first`` on how far each pair of bounds keeps from 0. Return the next place."""
    for k in range(len(lower)):
        distance = max(lower[k], -upper[k])
        out[first + k] = distance if distance > dust else 0.0
    return first + len(lower)


def without_dust(values: Floats, dust: float) -> Floats:
    return np.where(np.abs(values) > dust, values, 0.0)
