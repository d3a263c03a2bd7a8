"""The sizes against which every tolerance is measured, so that none depends on units."""

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import SparseRows, row_maxima, typical_magnitude
from nnclib.network import Network


def flow_unit(network: Network, linear: list[tuple[SparseRows, Floats, Floats]]) -> float:
    """A typical flow: what supplies and bounds force, or else what the tighter bounds allow."""
    lowers, uppers = [network.lower], [network.upper]
    for matrix, lower, upper in linear:
        row_maxima(matrix, size := np.empty(matrix.n_rows))
        lowers.append(lower / size)
        uppers.append(upper / size)
    lower, upper = np.concatenate(lowers), np.concatenate(uppers)
    if forced := typical_magnitude(
        np.concatenate([network.supply, lower[lower > 0], upper[upper < 0]])
    ):
        return forced
    bounds = np.abs(np.concatenate([lower, upper]))
    bounds = bounds[(bounds > 0) & (bounds < 1e15)]  # a larger one is meant as infinite
    return min(typical_magnitude(bounds), 100 * bounds.min()) if len(bounds) else 1.0
