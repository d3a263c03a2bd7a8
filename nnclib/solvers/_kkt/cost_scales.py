"""Each variable's scale of cost, for where the terms of its reduced cost vanish."""

from typing import NamedTuple

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.solvers._evaluation.units import DUST, LOST_SHARE

# No reduced cost is judged against less than this share of a typical slope.
FLOOR_SHARE = 1e-2
# A computed slope is uncertain by this share of itself, and passes that on to the prices.
SLOPE_NOISE = 1e-14


class CostScales(NamedTuple):
    """Arrays over the arcs and then the slacks. A block is a set that constraints connect."""

    slope: Floats
    """The typical slope of the objective in the variable's block."""
    floor: Floats
    """The least size against which its reduced cost is judged."""
    attainable: Floats
    """``floor``, or less where the final check, in the user's units, will ask for more."""
    noise: Floats
    """How much of its reduced cost may be rounding."""
    block: Ints

    @classmethod
    def uniform(cls, size: int, floor: float) -> "CostScales":
        """One scale for all, as for a cost that the solver has made up."""
        floors = np.full(size, max(floor, 1e-300))
        slope = floors / FLOOR_SHARE
        return cls(slope, floors, floors, SLOPE_NOISE * slope, np.zeros(size, np.int64))

    @classmethod
    def of(
        cls, own: Floats, noise: Floats, size: Floats, unit: Floats, block: Ints
    ) -> "CostScales":
        """From each arc's own slope, the rounding in that, its size, and the user's unit."""
        slope, floor, attainable, lost, *work = np.zeros((8, len(block)))
        _fill(own, noise, size, unit, block, slope, floor, attainable, lost, *work)
        return cls(slope, floor, attainable, lost, block)


@kernel
def _fill(
    own: Floats,
    own_noise: Floats,
    size: Floats,
    unit: Floats,
    block: Ints,
    slope: FloatsOut,
    floor: FloatsOut,
    attainable: FloatsOut,
    noise: FloatsOut,
    largest: FloatsOut,
    count: FloatsOut,
    least_unit: FloatsOut,
    block_size: FloatsOut,
) -> None:
    """A block's slope is the geometric mean of its members' own, taken on their exponents."""
    overall, bits = 0.0, own.view(np.int64)
    for j in range(len(own)):
        if own[j] < np.inf:
            largest[block[j]], overall = max(largest[block[j]], own[j]), max(overall, own[j])
        least_unit[block[j]] = min(least_unit[block[j]] or np.inf, unit[j])
    for j in range(len(own)):
        lost = max(LOST_SHARE * largest[block[j]], min(LOST_SHARE * overall, DUST * unit[j]))
        noise[j] = own_noise[j] + (own[j] if own[j] <= lost else 0.0)
        if lost < own[j] < np.inf:
            floor[j] = own[j]
            slope[block[j]] += bits[j] >> 40
            count[block[j]] += 1.0
            block_size[block[j]] = max(block_size[block[j]], size[j])
    for j in range(len(block)):  # a block's label is its first member
        if block[j] != j:
            slope[j] = slope[block[j]]
        elif count[j]:
            slope[j] = max(np.int64(np.int64(slope[j] / count[j]) << 40).view(np.float64), 1e-280)
        else:
            slope[j] = max(overall, 1e-280) if overall else 1.0
        floor[j] = FLOOR_SHARE * min(floor[j] or np.inf, slope[j])
        if j < len(own) and size[j] > block_size[block[j]] > 0.0:  # its moves are longer
            floor[j] *= block_size[block[j]] / size[j]
        attainable[j] = min(floor[j], unit[j] if j < len(own) else least_unit[block[j]] or np.inf)
