"""Steps 2a and 2b of PLA: the linearly constrained subproblem of eq. 15-22."""

from dataclasses import replace

import numpy as np

from nnclib.linalg import SparseRows, largest_magnitude, typical_magnitude
from nnclib.solvers._asa.loop import MARGIN, ReducedGradientLoop
from nnclib.solvers._asa.merit import ModifiedLagrangian
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._funnel import Estimates, Trial
from nnclib.solvers._kkt.cost_scales import FLOOR_SHARE, CostScales
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._options import Merit
from nnclib.solvers._pla.corrections import correct, inverse_squares
from nnclib.solvers._pla.weights import RowWeights
from nnclib.solvers._qp.program import ActiveSetQP

# The step back to the linearised rows may be this many times longer than the radius allows.
RESTORATION_REACH = 30.0
# A restoration within these shares of the variables' sizes is followed by Taylor's series. After
# a shorter one from a point that passes the KKT check, it is likely to be final, so is evaluated.
EXTRAPOLATED = 1e-7, 1.0
# A rise in the objective of over this many times its first-order terms shows a failed model.
EXPLAINED = 10.0
# The objective's value is uncertain by this share of itself and of its first-order terms.
OBJECTIVE_NOISE = 1e-14
# While the KKT error is e, a subproblem is solved to e * min(e, this), for quadratic convergence.
LOOSEST_FORCING = 0.1
# A solution outside the funnel is corrected, while each correction leaves under this share.
CONTRACTION = 0.5
# No step along the rows is tried from a point that is this many times outside the funnel.
HOPELESS = 10.0
# A correction need only be about the shortest, so its model is minimised to this residual.
ROUGHLY = 1e-2


class Subproblem:
    """The merit function over the rows as linearised at ``origin``, within a trust region."""

    def __init__(
        self,
        qp: ActiveSetQP,
        origin: Point,
        estimates: Estimates,
        weights: RowWeights,
        merit: Merit,
    ) -> None:
        self._qp, self._origin, self._weights = qp, origin, weights
        self._radius, self._funnel = estimates.radius, estimates.funnel
        self._slope = qp.floors.cost_scales(origin).slope
        self._objective_scale = (typical_magnitude(self._slope) or 1.0) * qp.workspace.flow_size
        rho = estimates.penalty if merit == Merit.AUGMENTED else 0.0
        penalty = rho * self._objective_scale * weights.values**2
        self.merit = ModifiedLagrangian(qp, origin, estimates.multipliers, penalty)
        self._size = qp.sizes(origin)
        qp.workspace.apply_trust_region(origin.x, self._size, RESTORATION_REACH * estimates.radius)
        self._restored = origin

    def solve(self, loop: ReducedGradientLoop, error: float) -> Iterate | None:
        """Run ASA from the last basis, or return None if the linearised rows are out of reach.

        It stops early while the KKT ``error`` is large, as the linearisation is no better.
        """
        qp, most = self._qp, loop.direction.searches_per_linearization
        if not qp.restore_feasibility():
            return None
        self._restored = point = qp.point(self._origin)
        if self._is_too_far(point):
            return None
        qp.workspace.apply_trust_region(point.x, self._size, self._radius)
        shortest = EXTRAPOLATED[0] if error <= qp.tol else 0.0
        is_near = most == 1 and shortest < self._distance(self._origin, point) < EXTRAPOLATED[1]
        if not ((is_near and self.merit.extrapolate_to(point)) or point.is_finite):
            return qp.assess(point)
        target = MARGIN * qp.tol

        loop.begin(self.merit, point, target)
        while loop.residual > target and loop.searches < most and not loop.is_stuck:
            loop.step()
            target = max(target, min(LOOSEST_FORCING, error) * error)
        return qp.assess(loop.point)

    def trial(self, solution: Iterate) -> tuple[Iterate, Trial]:
        """The solution, corrected if it has strayed, and what the update rule needs to know."""
        qp, trial = self._qp, self._trial(solution)
        if solution.kkt_error <= qp.tol or not self._funnel < trial.violation < np.inf:
            return solution, trial
        point = self._corrected(solution.point)
        if point is solution.point or not point.is_finite:
            return solution, trial
        solution = qp.assess(point)
        return solution, replace(self._trial(solution), predicted=trial.predicted, step=trial.step)

    def _is_too_far(self, restored: Point) -> bool:
        """Whether a long step back to the linearised rows has led far out of the funnel."""
        qp, origin = self._qp, self._origin
        return (
            self._distance(origin, restored) >= min(self._radius, EXTRAPOLATED[1])
            and not self._weights.violation(restored) <= HOPELESS * self._funnel
            and max(qp.primal_residuals(origin)) > qp.tol
        )

    def _corrected(self, point: Point) -> Point:
        """Project a point on the rows, by moves that are no longer than the step to it."""
        qp, workspace, metric = self._qp, self._qp.workspace, inverse_squares(self._size)
        workspace.reset_bounds(qp.functions)
        workspace.apply_trust_region(point.x, self._size, self._distance(self._origin, point))
        workspace.set_hessian([SparseRows.diagonal(metric)])

        def project() -> Point:
            slopes = metric * (workspace.x[: len(metric)] - point.x)
            floor = FLOOR_SHARE * largest_magnitude(slopes)
            workspace.price_gradient(slopes, CostScales.uniform(workspace.slacks.stop, floor))
            qp.loop.minimize(ROUGHLY, is_exact=False)
            return qp.functions.at(workspace.x)

        return correct(qp, point, project, self._weights.violation, self._funnel, CONTRACTION)

    def _trial(self, solution: Iterate) -> Trial:
        origin, point = self._origin, solution.point
        # Both decreases get the noise, so a step that is lost in it does not narrow the funnel.
        noise = OBJECTIVE_NOISE * (abs(origin.fun) + np.abs(origin.gradient) @ np.abs(origin.x))
        restoration = self._distance(origin, self._restored) / RESTORATION_REACH
        multipliers = self._qp.workspace.row_prices * self._qp.functions.is_nonlinear
        price = float(np.abs(multipliers) @ (np.abs(origin.violation) + np.abs(point.violation)))
        return Trial(
            multipliers=multipliers,
            decrease=(origin.fun - point.fun + noise) / self._objective_scale,
            predicted=(origin.fun - self.merit.value(point) + noise) / self._objective_scale,
            old_violation=self._weights.violation(origin),
            violation=self._weights.violation(point) if point.is_finite else np.inf,
            step=max(self._distance(self._restored, point), restoration),
            error=solution.kkt_error,
            explained=EXPLAINED * self._first_order_change(point) / self._objective_scale,
            violation_price=EXPLAINED * price / self._objective_scale,
        )

    def _first_order_change(self, point: Point) -> float:
        origin = self._origin
        slope = np.abs(origin.gradient) + self._slope[: len(origin.x)]
        return float(slope @ np.abs(point.x - origin.x))

    def _distance(self, one: Point, other: Point) -> float:
        return largest_magnitude((one.x - other.x) / self._size)
