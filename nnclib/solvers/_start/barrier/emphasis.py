"""Adapting the factor's regularisation to what a step leaves in the rows.

Regularisation holds the prices back, as in the proximal method of multipliers, and rows that barely
hold together need large ones. Too little lets them run off where the bounds leave no interior.
"""

import numpy as np

from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.iterate import BarrierIterate

# The rows get more emphasis, by this factor and up to this limit, whenever a whole step would leave
# this share of their error, unless that is negligible.
EMPHASIS_GROWTH, MOST_EMPHASIS = 10.0, 1e4
LEFT_OVER, NEGLIGIBLE_RESIDUAL = 0.01, 1e-8
# If it is rounding that leaves it, as among many free variables, the factor also gains stability.
# Rounding may pass, and both slow the flat variables, so they are then taken back together.
STABILITY_GROWTH, MOST_STABILITY = 3.2, 100.0
# A row whose terms are far below their sizes may miss tol with an error of less than this. While a
# step would leave this share of it, the stiffness that counts grows by this factor, to this limit.
FINE_RESIDUAL, STUCK_SHARE = 1e-7, 0.3
STIFFNESS_GROWTH, MOST_COUNTED = 1e3, 1e16


class RowEmphasis:
    """Sets the KKT system's ``reference``, ``row_emphasis`` and the rest of its regularisation."""

    def __init__(self, qp: ActiveSetQP, iterate: BarrierIterate) -> None:
        self._qp, self._iterate = qp, iterate
        self._emphasis, self._most_level = 1.0, MOST_EMPHASIS
        self.price_level = 0.0  # the mean price of a row's size, high if few arcs have costs
        self._reference = np.empty(len(iterate.x))

    def follow_variables(self, *, is_uniform: bool) -> None:
        """Regularise each variable by how far it has shown that it may move.

        Rounding gives a flat variable a false stiffness, in inverse proportion to its rows'
        regularisation. One that has outgrown its size, as a flood does, would creep under that.
        Among potentials a loose bound would leave too little, so no size there counts for more than
        the variable's value or a typical flow.
        """
        loosest = self._qp.workspace.flow_size if is_uniform else np.inf
        _fill_reference(self._iterate, loosest, self._reference)
        self._qp.kkt.reference = self._reference

    def adapt(self, point: Point, *, is_uniform: bool, is_convex: bool) -> None:
        """Prepare the next factor, given the step that the last has found from ``point``."""
        iterate, kkt, functions = self._iterate, self._qp.kkt, self._qp.functions
        withheld, curved, rounded = iterate.residuals_left(kkt.row_shift, functions.is_nonlinear)
        felt = max(LEFT_OVER * iterate.primal_error, NEGLIGIBLE_RESIDUAL)
        if withheld + rounded > felt:  # not curved: a nonlinear row may have no price to reach
            self._emphasis = EMPHASIS_GROWTH * kkt.row_emphasis
        elif kkt.stability > 1.0 and EMPHASIS_GROWTH * (max(withheld, curved) + rounded) < felt:
            self._emphasis = max(min(self._emphasis, MOST_EMPHASIS) / EMPHASIS_GROWTH, 1.0)
            kkt.stability = max(kkt.stability / STABILITY_GROWTH, 1.0)
        if rounded > max(felt, withheld):
            kkt.stability = min(STABILITY_GROWTH * kkt.stability, MOST_STABILITY)
        is_curved = bool(functions.nonlinear) and not is_uniform
        if is_curved:  # nonlinear rows show no error left over in time
            mean = np.abs(iterate.prices / iterate.row_weight).mean()
            self.price_level = float(mean) / iterate.objective_scale
        least = min(self.price_level, self._most_level)
        kkt.row_emphasis = max(min(self._emphasis, MOST_EMPHASIS), least)
        is_stuck = STUCK_SHARE * iterate.primal_error < max(withheld, curved)
        if is_curved and is_convex and is_stuck and self._hides_violation(point):
            kkt.counted_stiffness = min(STIFFNESS_GROWTH * kkt.counted_stiffness, MOST_COUNTED)

    def rescale(self, factor: float) -> None:
        """Follow the objective's scale down, if the rows have shown that they need it."""
        if self._qp.kkt.counted_stiffness > 1.0:
            self._qp.kkt.counted_stiffness /= factor
            self._most_level /= factor

    def _hides_violation(self, point: Point) -> bool:
        if not self._iterate.primal_error < FINE_RESIDUAL:
            return False
        self._qp.workspace.update_scales()
        return self._qp.primal_residuals(point)[1] > self._qp.tol


@kernel
def _fill_reference(iterate: BarrierIterate, loosest: float, reference: FloatsOut) -> None:
    x, lower, upper = iterate.x, iterate.workspace.lower, iterate.workspace.upper
    for j in range(len(x)):
        size = max(iterate.size[j], min(abs(x[j]), x[j] - lower[j], upper[j] - x[j]))
        size = min(size, max(abs(x[j]), loosest))
        reference[j] = iterate.objective_scale / (size * size)
