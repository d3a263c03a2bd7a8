"""Stiffness for arcs whose cost is straight here and bends further on, as a Huber loss does."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import kernel
from nnclib.solvers._start.barrier.iterate import BarrierIterate

# A step of at least this length leaves this share of the stiffness.
LONG_ENOUGH, DECAY = 0.5, 0.1


class Secants(Block):
    """The ``stiffness`` that each arc's cost has shown at trial points, beyond its curvature.

    Newton's step overshoots where the curvature fades. Halving it would hold back every arc for the
    worst one. Across a kink, the secant is the weight of iteratively reweighted least squares.
    """

    iterate: BarrierIterate
    stiffness: Floats
    _seen: Floats  # in this step

    def __init__(self, iterate: BarrierIterate) -> None:
        stiffness, seen = np.zeros((2, len(iterate.x)))
        self._bind(iterate=iterate, stiffness=stiffness, _seen=seen)

    @kernel
    def note(self, gradient: Floats) -> None:
        """Learn from the objective's gradient at the iterate's trial, on arcs not coupled by it.

        A slope that has shot up counts only as far as would have reversed the arc's move or, where
        there was none at all, as far as is typical.
        """
        iterate, hessian = self.iterate, self.iterate.workspace.hessian
        for j in range(len(gradient)):
            own = coupling = 0.0
            for at in range(hessian.start[j], hessian.start[j + 1]):
                own += hessian.value[at] * (hessian.index[at] == j)
                coupling += abs(hessian.value[at]) * (hessian.index[at] != j)
            move, slope = iterate.trial[j] - iterate.x[j], iterate.workspace.gradient[j]
            if (gradient[j] - slope) * move > 0.0 and not coupling:
                reversal = 2 * abs(slope) + abs(iterate.reduced[j])
                typical = iterate.curvature_scale[j] * iterate.size[j]
                change = min(abs(gradient[j] - slope), reversal or typical)
                self._seen[j] = max(self._seen[j], change / abs(move) - max(own, 0.0))

    @kernel
    def after_step(self, length: float) -> None:
        """Take up what was noted, and forget some of the rest if the step was long."""
        kept = DECAY if length >= LONG_ENOUGH else 1.0
        for j in range(len(self.stiffness)):
            self.stiffness[j], self._seen[j] = max(kept * self.stiffness[j], self._seen[j]), 0.0
