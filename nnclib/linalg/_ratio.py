"""The bound-ratio test."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import FloatsOut, inline_kernel, kernel
from nnclib.linalg._sparse import SparseVector

# An entry this far below the largest of its direction is rounding, and would be a ruinous pivot.
NEGLIGIBLE_RATE = 1e-11


@kernel
def ratio_test(
    x: Floats,
    lower: Floats,
    upper: Floats,
    direction: SparseVector,
    longest: float,
    tolerance: float,
) -> tuple[float, int]:
    """How far ``x + step * direction`` can go within its bounds: ``(step, blocking variable)``.

    This is Harris's two-pass test, over basic and superbasic variables alike, in O(nonzeros of
    the direction). The first pass finds the step at which some variable is ``tolerance`` past
    its bound. The second takes, of those that block by then, the one that moves fastest, which
    is the safest pivot. The step lies between 0 and ``longest``, which may be infinite; if
    nothing blocks before that, the variable is -1. A negative ``longest`` walks backward.

    >>> direction = SparseVector.from_dense([1.0, -2.0, 0.0])
    >>> ratio_test([0, 1, 5], [0, 0, 0], [4, 4, 5], direction, np.inf, 1e-9)
    (0.5, 1)
    """
    if not len(x) == len(lower) == len(upper) == direction.size:
        raise ValueError("ratio_test: x, lower, upper and direction must have one length")
    sign, relaxed = (-1.0 if longest < 0.0 else 1.0), abs(longest)
    negligible = NEGLIGIBLE_RATE * direction.largest()
    for k in range(direction.count):
        j = direction.index[k]
        rate = sign * direction.value[j]
        room = max((upper[j] - x[j] if rate > 0.0 else x[j] - lower[j]) + tolerance, 0.0)
        if room < relaxed * abs(rate) and abs(rate) > negligible:
            relaxed = room / abs(rate)
    if relaxed == abs(longest):
        return longest, -1
    step, blocking, fastest = 0.0, -1, negligible
    for k in range(direction.count):
        j = direction.index[k]
        rate = sign * direction.value[j]
        if abs(rate) > fastest:
            reach = (upper[j] - x[j] if rate > 0.0 else x[j] - lower[j]) / abs(rate)
            if reach <= relaxed and reach < np.inf:
                step, blocking, fastest = max(reach, 0.0), j, abs(rate)
    return sign * step, blocking


@inline_kernel
def snap_to_bound(
    x: FloatsOut, lower: Floats, upper: Floats, j: int, rate: float, step: float
) -> None:
    """Put variable ``j``, which blocked a ``step`` at this ``rate``, exactly on its bound.

    After a step of 0 it stays where it is, which ``ratio_test`` allows to be just past the bound.

    >>> x = np.array([0.1 + 0.2])
    >>> snap_to_bound(x, [0.0], [0.3], 0, 1.0, 0.2)
    >>> x.item()
    0.3
    """
    if not 0 <= j < min(len(x), len(lower), len(upper)):
        raise IndexError("snap_to_bound: the variable is out of range")
    if step != 0.0:
        x[j] = upper[j] if rate * step > 0.0 else lower[j]
