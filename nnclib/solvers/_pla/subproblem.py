"""Steps 2a and 2b of PLA: the linearly constrained subproblem of eq. 15-22."""

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._asa.merit import ModifiedLagrangian
from nnclib.solvers._asa.solver import Minimizer
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._evaluation.scales import largest_magnitude
from nnclib.solvers._funnel import Estimates, Trial
from nnclib.solvers._kkt.residuals import Assessment
from nnclib.solvers._options import Merit
from nnclib.solvers._qp.conditioning import recondition
from nnclib.solvers._run import Run

# The step back to the linearised rows may be this many times longer than the radius allows.
RESTORATION_REACH = 30.0
# A restoration within these shares of the variables' sizes is followed by Taylor's series. After
# a shorter one from a point that passes the KKT check, it is likely to be final, so is evaluated.
EXTRAPOLATED = 1e-7, 1.0
# Below this KKT error, the Jacobian changes too little to spoil the basis's conditioning.
SETTLED = 1e-2


def violation_of(point: Point, weights: Floats) -> float:
    """The weighted norm of the nonlinear rows' violations."""
    weighted = weights * point.violation
    return float(np.sqrt(weighted @ weighted))


def linearize(run: Run, point: Point, error: float = 1.0) -> None:
    """Put the workspace at ``point``, with the rows linearised there (eq. 14).

    ``error`` is the point's KKT residual, if that is known.
    """
    workspace = run.workspace
    workspace.x[: len(point.x)] = point.x
    if run.linearized_at is point:
        workspace.reset_bounds(run.functions)
        workspace.follow_rows(point.activity)
        return
    workspace.linearize(run.functions, point)
    workspace.basis.refactor()
    workspace.follow_rows(point.activity)
    # A violation far within the tolerance is left alone: where the row's gradient vanishes,
    # chasing it would only double the multiplier at each iteration.
    if (floor := run.row_floor(point)).any():
        settled = point.violation * (np.abs(point.violation) <= 1e-2 * run.options.tol * floor)
        workspace.rhs[workspace.basis.n_nodes :] += settled * workspace.row_scale
    if error > SETTLED:
        recondition(workspace, with_nonbasics=True)
    run.linearized_at = point


class Subproblem:
    """The merit function over the rows as linearised at ``origin``, within a trust region."""

    def __init__(self, run: Run, origin: Point, estimates: Estimates, weights: Floats) -> None:
        self._run, self._origin, self._weights, self._radius = (
            run,
            origin,
            weights,
            estimates.radius,
        )
        self._energy = (100 * run.cost_floor(origin) or 1.0) * run.workspace.flow_size
        rho = estimates.penalty if run.options.merit == Merit.AUGMENTED else 0.0
        penalty = rho * self._energy * weights**2
        self.merit = ModifiedLagrangian(run, origin, estimates.multipliers, penalty)
        self._size = run.sizes(origin)
        run.workspace.confine(origin.x, self._size, RESTORATION_REACH * estimates.radius)
        self._restored = origin

    def solve(self, minimizer: Minimizer, error: float) -> Assessment | None:
        """Run ASA from the last basis, or return None if the linearised rows cannot be met.

        It stops early while the KKT ``error`` is large, as the linearisation is no better.
        """
        run, most = self._run, minimizer.direction.searches_per_linearization
        if not run.restore_feasibility():
            return None
        self._restored = point = run.here(self._origin)
        run.workspace.confine(point.x, self._size, self._radius)
        shortest = EXTRAPOLATED[0] if error <= run.options.tol else 0.0
        if most == 1 and shortest < self._distance(self._origin, point) < EXTRAPOLATED[1]:
            self.merit.extrapolate_to(point)
        elif not point.is_finite:
            return run.assess(point)
        target = 0.3 * run.options.tol

        def is_done(_: Point, residual: float, searches: int) -> bool:
            loose = min(0.1, error) * error if searches else 0.0
            return residual <= max(target, loose) or searches == most

        return run.assess(minimizer.minimize(self.merit, point, target, is_done))

    def trial(self, solution: Assessment) -> Trial:
        """What the update rule needs to know of a solution."""
        origin, point = self._origin, solution.point
        noise = 1e-14 * (abs(origin.fun) + np.abs(origin.gradient) @ np.abs(origin.x))
        restoration = self._distance(origin, self._restored) / RESTORATION_REACH
        return Trial(
            multipliers=self._run.workspace.row_prices * self._run.functions.is_nonlinear,
            decrease=(origin.fun - point.fun + noise) / self._energy,
            predicted=(origin.fun - self.merit.value(point)) / self._energy,
            old_violation=violation_of(origin, self._weights),
            violation=violation_of(point, self._weights) if point.is_finite else np.inf,
            step=max(self._distance(self._restored, point), restoration),
            error=solution.error,
        )

    def _distance(self, one: Point, other: Point) -> float:
        return largest_magnitude((one.x - other.x) / self._size)
