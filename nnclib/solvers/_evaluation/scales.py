"""The sizes against which every tolerance is measured, so that none depends on units."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows
from nnclib.network import Network

# The bits of a float, less its sign, order magnitudes and grow as their logarithm. Unlike
# floats, they can be compared and summed in vectors.
MAGNITUDE = (1 << 63) - 1
INFINITY = 0x7FF << 52
# Values this many binary orders below the largest are its rounding.
ROUNDING_ORDERS = 43


@kernel
def largest_magnitude(values: Floats) -> float:
    """The largest absolute value, or 0 of none. It is NaN if any is."""
    bits, largest = values.view(np.int64), 0
    for k in range(len(bits)):
        largest = max(largest, bits[k] & MAGNITUDE)
    return np.int64(largest).view(np.float64)


@kernel
def typical(values: Floats) -> float:
    """Nearly the geometric mean magnitude, without infinities, zeros and rounding; 0 of none."""
    bits, largest, total, count = values.view(np.int64), 0, 0, 0
    for k in range(len(bits)):
        size = bits[k] & MAGNITUDE
        largest = max(largest, size * (size < INFINITY))
    least = max(largest - (ROUNDING_ORDERS << 52), 0)
    for k in range(len(bits)):
        size = bits[k] & MAGNITUDE
        counts = (size > least) & (size < INFINITY)
        total, count = total + counts * (size >> 40), count + counts
    return np.int64(total // max(count, 1) << 40).view(np.float64)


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
