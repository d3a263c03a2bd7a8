"""The second-order test that follows the KKT check, and the way off a saddle or a maximum."""

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseRows
from nnclib.solvers._evaluation.differences import TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.cost_scales import FLOOR_SHARE
from nnclib.solvers._kkt.residuals import Iterate
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.moves import perturb_point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.start import CHEAP_TO_TEST, UNHELD, UNHELD_IF_CENTRAL, Start

# Descent is looked for this far off, in units of each variable's size, from so many random points.
RADIUS, TRIES = 1e-2, 2
# It counts if it gains this share of what the typical slopes would over the same move.
LEAST_GAIN = 1e-7
# So negative curvature below this share of the natural one, which rounding can feign, cannot count.
FLAT = 0.1 * LEAST_GAIN / RADIUS
# The random points lie within this share of that distance.
SCATTER = 0.1
# The slope may undo at most this share of what the curvature term d'Hd promises.
UNDONE = 0.25
# The model's descent is followed to this relative residual.
ACCURACY = 1e-8
MOST_ESCAPES = 5


class SaddleTest:
    """A symmetric start, such as 0, can sit on a saddle or a maximum with every slope zero."""

    def __init__(self, qp: ActiveSetQP, monitor: Monitor, start: Start) -> None:
        self._qp, self._monitor = qp, monitor
        self._escapes_left = 0 if start.is_curvature_checked else MOST_ESCAPES
        is_large_and_warm = start.is_near_solution and qp.kkt.n_variables > CHEAP_TO_TEST
        self._is_central = is_large_and_warm or monitor.barrier_iterations > 0

    def confirms(self, optimum: Iterate) -> bool:
        """Log a start that satisfies the KKT conditions, and say whether it is a minimum."""
        self._monitor.record(optimum)
        return not self.escape(optimum)

    def escape(self, iterate: Iterate) -> Point | None:
        """A point nearby from which descent goes on, or None if this KKT point is a minimum."""
        if not self._escapes_left:
            return None
        self._escapes_left -= 1
        qp = self._qp
        try:
            if self._is_convex(iterate):
                return None
            if not any(self._model_descends(iterate, seed) for seed in range(TRIES)):
                return None
        except TooDenseError:  # with no model, only descent from a random point can tell
            self._escapes_left = 0
            perturb_point(qp, RADIUS, 0)
        if not qp.point().is_finite:
            return None
        self._monitor.best = None
        return qp.point()

    def _is_convex(self, iterate: Iterate) -> bool:
        """Whether the Lagrangian curves upward in all the variables that no price holds."""
        qp, point, workspace = self._qp, iterate.point, self._qp.workspace
        self._terms = qp.functions.objective_hessian(point.x)
        self._terms += qp.functions.row_hessians(point.x, -iterate.row_prices)
        if all(is_dominant(term) for term in self._terms):
            return True
        workspace.set_hessian(self._terms)
        workspace.price_gradient(point.gradient, qp.floors.cost_scales(point))
        if not qp.kkt.load():
            return False
        natural = workspace.curvature_scale()
        flat = FLAT / np.maximum(np.abs(workspace.x[: len(natural)]) / workspace.flow_size, 1.0)
        return qp.loop.face.is_convex(self._unheld(iterate), natural, flat)

    def _unheld(self, iterate: Iterate) -> Ints:
        qp, workspace = self._qp, self._qp.workspace
        reduced = np.concatenate([iterate.reduced_costs, iterate.row_prices / workspace.row_scale])
        slope = qp.floors.cost_scales(iterate.point).floor / FLOOR_SHARE
        slope = np.maximum(slope, np.abs(workspace.gradient[: len(slope)]))
        is_free = (workspace.lower < workspace.upper)[: len(slope)]
        is_inside = workspace.room()[: len(slope)] * workspace.flow_size > workspace.tolerance
        least = (UNHELD_IF_CENTRAL if self._is_central else UNHELD) * qp.tol
        is_unpriced = np.abs(reduced) <= np.where(is_inside, UNHELD * qp.tol, least) * slope
        return np.flatnonzero(is_free & is_unpriced)

    def _model_descends(self, iterate: Iterate, seed: int) -> bool:
        """Minimise the quadratic model from a random point nearby, and stay there if that pays.

        The bounds may rule out every direction of negative curvature.
        """
        qp, workspace, point = self._qp, self._qp.workspace, iterate.point
        scales = qp.floors.cost_scales(point)
        qp.linearize(point)
        if not qp.restore_feasibility():
            return False
        origin = workspace.x.copy()
        is_held = np.ones(len(origin), bool)
        workspace.set_gradient(point.gradient)
        is_held[self._unheld(iterate)] = False
        with qp.temporary_bounds() as (lower, upper):
            lower[is_held] = upper[is_held] = origin[is_held]
            perturb_point(qp, SCATTER * RADIUS, seed)
        workspace.set_hessian(self._terms)
        with qp.temporary_bounds():
            workspace.apply_trust_region(origin, qp.sizes(point), RADIUS)
            workspace.price_gradient(point.gradient + self._bend(origin)[1], scales)
            qp.loop.minimize(ACCURACY)
        move, change = self._bend(origin)
        curvature, least = move @ change, LEAST_GAIN * (scales.slope[: len(move)] @ np.abs(move))
        return bool(curvature < -least and point.gradient @ move < -UNDONE * curvature)

    def _bend(self, origin: Floats) -> tuple[Floats, Floats]:
        """The arcs' move from the origin, and what it adds to the model's gradient."""
        workspace, n_arcs = self._qp.workspace, self._qp.workspace.basis.n_arcs
        move, change = workspace.x - origin, np.zeros(len(origin))
        workspace.hessian.add_transposed(move, 1.0, change)
        return move[:n_arcs], change[:n_arcs]


@kernel
def is_dominant(matrix: SparseRows) -> bool:
    """Whether each diagonal entry outweighs the rest of its row, which makes the matrix convex."""
    for row in range(matrix.n_rows):
        margin = 0.0
        for at in range(matrix.start[row], matrix.start[row + 1]):
            margin += matrix.value[at] if matrix.index[at] == row else -abs(matrix.value[at])
        if not margin >= 0.0:
            return False
    return True
