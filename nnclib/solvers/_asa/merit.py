"""The functions that ASA minimises over linear constraints."""

from typing import NamedTuple

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import SparseRows
from nnclib.solvers._evaluation.differences import TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.cost_scales import CostScales
from nnclib.solvers._qp.program import ActiveSetQP


class PlainObjective:
    """The problem's own objective."""

    def __init__(self, qp: ActiveSetQP) -> None:
        self.qp, self.functions = qp, qp.functions
        self.is_quadratic = self.functions.quadratic is not None

    def value(self, point: Point) -> float:
        """The function at a point. It may not be finite."""
        return point.fun

    def gradient(self, point: Point) -> Floats:
        """Its gradient, by arc."""
        return point.gradient

    def hessian(self, point: Point) -> list[SparseRows]:
        """Terms that add up to its Hessian, or to a model of that."""
        return self.functions.objective_hessian(point.x)

    def cost_scales(self, point: Point) -> CostScales:
        """The scales against which its reduced costs are judged."""
        return self.qp.floors.cost_scales(point)


class _Estimate(NamedTuple):
    point: Point
    value: float
    gradient: Floats
    hessian: list[SparseRows]


class ModifiedLagrangian(PlainObjective):
    """``f - multipliers @ d + penalty @ d**2 / 2``, where ``d`` is ``c`` less its linearisation.

    This is eq. 24, with a penalty for each row, and eq. 23 where that is 0. The Hessian leaves
    out the penalty's Gauss-Newton term, which is 0 at the point of linearisation.
    """

    def __init__(
        self, qp: ActiveSetQP, origin: Point, multipliers: Floats, penalty: Floats
    ) -> None:
        super().__init__(qp)
        self.is_quadratic = False
        self._origin, self._multipliers, self._penalty = origin, multipliers, penalty
        self._last = origin, np.zeros(len(multipliers))
        self._estimate: _Estimate | None = None

    def extrapolate_to(self, point: Point) -> bool:
        """Answer for this point, near the origin, from the origin's Taylor series.

        The first model of the subproblem is then that of SQP, and costs no new evaluation.
        False if the Hessian is too dense to be had.
        """
        origin, shift = self._origin, point.x - self._origin.x
        try:
            terms, change = self.hessian(origin), np.zeros(len(shift))
        except TooDenseError:
            return False
        for term in terms:
            term.add_transposed(shift, 1.0, change)
        bend = float(shift @ change)
        # A line search starts from this value, so it errs upward, by more than the next term.
        value = origin.fun + float(origin.gradient @ shift) + 0.5 * bend + 0.25 * abs(bend)
        self._estimate = _Estimate(point, value, origin.gradient + change, terms)
        return True

    def _departure(self, point: Point) -> Floats:
        if self._last[0] is not point:
            origin = self._origin
            origin.jacobian.multiply(point.x - origin.x, change := np.empty(len(self._multipliers)))
            self._last = (
                point,
                (point.activity - origin.activity - change) * self.functions.is_nonlinear,
            )
        return self._last[1]

    def _weights(self, point: Point) -> Floats:
        return self._penalty * self._departure(point) - self._multipliers

    def value(self, point: Point) -> float:
        if self._estimate and point is self._estimate.point:
            return self._estimate.value
        departure = self._departure(point)
        return point.fun + float((0.5 * self._penalty * departure - self._multipliers) @ departure)

    def gradient(self, point: Point) -> Floats:
        if self._estimate and point is self._estimate.point:
            return self._estimate.gradient
        gradient, weights = point.gradient.copy(), self._weights(point)
        point.jacobian.add_transposed(weights, 1.0, gradient)
        self._origin.jacobian.add_transposed(weights, -1.0, gradient)
        return gradient

    def hessian(self, point: Point) -> list[SparseRows]:
        if self._estimate and point is self._estimate.point:
            return self._estimate.hessian
        return super().hessian(point) + self.functions.row_hessians(point.x, self._weights(point))

    def cost_scales(self, point: Point) -> CostScales:
        return super().cost_scales(self._origin if self._estimate else point)
