"""The sizes of vectors and of rows, against which a tolerance can be free of units."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg._sparse import SparseRows

# The bits of a float, less its sign, order magnitudes and grow as their logarithm. Unlike
# floats, they can be compared and summed in vector registers.
MAGNITUDE = (1 << 63) - 1
INFINITY = 0x7FF << 52
# Values this many binary orders below the largest are its rounding.
ROUNDING_ORDERS = 43


@kernel
def largest_magnitude(values: Floats) -> float:
    """The largest absolute value, in O(size). It is 0 of no values, and NaN if any is NaN.

    >>> largest_magnitude([1.0, -3.0])
    3.0
    """
    bits, largest = values.view(np.int64), 0
    for k in range(len(bits)):
        largest = max(largest, bits[k] & MAGNITUDE)
    return np.int64(largest).view(np.float64)


@kernel
def typical_magnitude(values: Floats) -> float:
    """The geometric mean of the absolute values, to within 7%, in O(size).

    It leaves out zeros, what is not finite, and what is mere rounding of the largest value.
    It is 0 if nothing is left.

    >>> typical_magnitude([2.0, -8.0, 0.0, np.inf])
    4.0
    """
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
    """Set ``out[i]`` to the largest magnitude stored in row ``i``, in O(nonzeros).

    ``out`` may be longer than the matrix has rows.

    >>> row_maxima([[1, -5], [0, 2]], out := np.empty(2))
    >>> out
    array([5., 2.])
    """
    if len(out) < matrix.n_rows:
        raise ValueError("row_maxima: out needs an entry for each row")
    for row in range(matrix.n_rows):
        out[row] = 0.0
        for at in range(matrix.start[row], matrix.start[row + 1]):
            out[row] = max(out[row], abs(matrix.value[at]))
