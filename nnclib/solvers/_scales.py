"""The sizes against which every tolerance is measured, so that none depends on units."""

import math

import numpy as np

from nnclib.linalg import SparseRows
from nnclib.linalg._checks import Floats
from nnclib.linalg._jit import FloatsOut, kernel
from nnclib.network import Network


@kernel
def typical(values: Floats) -> float:
    """The geometric mean magnitude, leaving out infinities, zeros and rounding; 0 if none is left."""
    largest = 0.0
    for value in values:
        if largest < abs(value) < np.inf:
            largest = abs(value)
    logarithm, product, count = 0.0, 1.0, 0
    for value in values:
        if 1e-13 * largest < abs(value) <= largest:
            product, count = product * (abs(value) / largest), count + 1
            if product < 1e-250:
                logarithm, product = logarithm + math.log(product), 1.0
    return largest * math.exp((logarithm + math.log(product)) / max(count, 1))


@kernel
def row_maxima(matrix: SparseRows, out: FloatsOut) -> None:
    """The largest magnitude in each row."""
    for row in range(matrix.n_rows):
        out[row] = 0.0
        for at in range(matrix.start[row], matrix.start[row + 1]):
            out[row] = max(out[row], abs(matrix.value[at]))


def flow_unit(network: Network, linear: list[tuple[SparseRows, Floats, Floats]]) -> float:
    """A typical flow: what supplies and bounds force, or else what the tighter bounds allow."""
    lowers, uppers = [network.lower], [network.upper]
    for matrix, lower, upper in linear:
        row_maxima(matrix, size := np.empty(matrix.n_rows))
        lowers.append(lower / size)
        uppers.append(upper / size)
    lower, upper = np.concatenate(lowers), np.concatenate(uppers)
    if forced := typical(np.concatenate([network.supply, lower[lower > 0], upper[upper < 0]])):
        return forced
    bounds = np.abs(np.concatenate([lower, upper]))
    bounds = bounds[(bounds > 0) & (bounds < 1e15)]  # a larger one is meant as infinite
    return min(typical(bounds), 100 * bounds.min()) if len(bounds) else 1.0
