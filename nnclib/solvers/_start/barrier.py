"""The barrier crash: steps that relinearise as they go, then a crossover to a basis."""

from typing import NamedTuple

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import largest_magnitude, typical_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.kkt_matrix import FULLY_CONVEX
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier_steps import Barrier
from nnclib.solvers._start.crossover import cross_over
from nnclib.solvers._start.start import WIDEST_RADIUS, Start

MOST_ITERATIONS = 250
# It hands over once its mean product and errors are this small, or it has not gained for so long.
HANDOVER = 1e-7
PATIENCE = 25
# The pivots left to do grow as the size times the root of the mean product. So past this many
# variables it aims lower by the square of the size, down to DEEPEST, with less patience.
LARGE, DEEPEST, DEEP_PATIENCE = 10_000, 1e-9, 2
# A gain lowers the error by this share. While the error is still FAR, pivots would be many, and
# lowering the objective by this share of the gap counts too.
GAIN, FAR = 0.05, 1e-3
# With errors above this, its point is no better a start than the network crash's.
USABLE = 1.0
# The first products, in units of energy. Large ones keep an infeasible start off the bounds.
FIRST_MU = 10.0
# A variable's range counts for at most this many typical ranges.
REACH = 3.0
# Products are not lowered below this share of the residuals, or the steps would jam.
MU_PER_RESIDUAL = 0.02
# The first trust radius after a barrier that did not settle, and so is not in Newton's basin.
CAUTIOUS_RADIUS = 0.03
# A step is spoilt if curvature adds more infeasibility than half the old and this many products.
TOLERATED = 100.0


class _Iterate(NamedTuple):
    error: float
    x: Floats
    row_prices: Floats
    prices: Floats
    stiffness: Floats  # the barrier's curvature on each variable, over its natural one


class BarrierCrash:
    """A heuristic with no line search: PLA or ASA always finishes, and answers for the result.

    Two things steady it on nonconvex models. ``convexity`` is raised until the KKT matrix has the
    right inertia, and ``damping`` whenever the rows' curvature spoils a step's feasibility.
    """

    def __init__(self, qp: ActiveSetQP, monitor: Monitor, has_guess: bool) -> None:
        self._qp, self._monitor, self._has_guess = qp, monitor, has_guess
        self._barrier, self._point = Barrier(qp.workspace), qp.functions.start
        self._convexity = self._damping = 0.0
        self._softness, self._spoils = np.empty(0), 0

    def run(self) -> Start | None:
        """Leave a point and a basis in the QP. None if the steps got nowhere."""
        best = self._iterate() if self._start() else None
        if best is None or not best.error < USABLE:
            return None
        cross_over(
            self._qp, self._monitor.poll, best.x, best.prices, best.stiffness, self._barrier.natural
        )
        radius = CAUTIOUS_RADIUS if max(best.error, self._damping) > HANDOVER else WIDEST_RADIUS
        return Start(best.row_prices, radius, True, self._convexity == 0.0)

    def _start(self) -> bool:
        qp, workspace, barrier = self._qp, self._qp.workspace, self._barrier
        n_arcs, ranges = workspace.basis.n_arcs, workspace.upper - workspace.lower
        reach = np.clip(
            REACH * typical_magnitude(ranges[:n_arcs]),
            workspace.flow_size,
            30 * workspace.flow_size,
        )
        margin = 0.1 if self._has_guess else 0.5
        barrier.center(0, n_arcs, reach, margin)
        self._point = point = qp.point()
        if not point.is_finite:
            return False
        workspace.linearize(qp.functions, point)
        workspace.x[workspace.slacks] = point.activity * workspace.row_scale
        barrier.center(n_arcs, len(barrier.size), reach, margin)
        workspace.update_scales()
        energy = float(np.abs(point.gradient * barrier.size[:n_arcs]).mean()) or 1.0
        barrier.start(energy, FIRST_MU)
        widths = np.maximum(barrier.size, np.minimum(ranges[: len(barrier.size)], 1e3 * reach))
        self._softness = energy / widths**2
        # Multipliers of exactly 0 would hide the pattern of the rows' Hessians.
        workspace.prices[workspace.basis.n_nodes :] = 1e-12 * energy / reach
        return True

    def _iterate(self) -> _Iterate | None:
        """Step until settled or stuck, and return the iterate of least error."""
        workspace, barrier = self._qp.workspace, self._barrier
        best, last_gain, lowest = None, 0, np.inf
        aim = max(HANDOVER / max(len(barrier.size) / LARGE, 1.0) ** 2, DEEPEST)
        self._measure(self._point)
        for iteration in range(MOST_ITERATIONS):
            point, mu, infeasibility = self._point, barrier.mu, barrier.primal_error
            self._monitor.log("barrier", point.fun, infeasibility, barrier.dual_error, point.x)
            residual = max(infeasibility, 1e-2 * barrier.dual_error)
            error = max(mu, residual)
            is_lower = error < USABLE and point.fun < lowest - GAIN * barrier.gap()
            if best is None or error < (1 - GAIN) * best.error or (is_lower and best.error > FAR):
                last_gain, lowest = iteration, point.fun
            if best is None or error < best.error:
                stiffness = barrier.diagonal / barrier.natural
                best = _Iterate(
                    error,
                    workspace.x.copy(),
                    workspace.row_prices,
                    workspace.prices.copy(),
                    stiffness,
                )
            patience = PATIENCE if best.error > HANDOVER else DEEP_PATIENCE
            if error <= aim or iteration > last_gain + patience or not error < 1e8 * best.error:
                break
            if not self._factorize(is_first=iteration == 0):
                return None
            if not self._step(max(0.1 * aim, min(mu, MU_PER_RESIDUAL * residual))):
                break
        return best

    def _measure(self, point: Point) -> None:
        qp, self._point = self._qp, point
        if qp.functions.nonlinear:
            qp.workspace.linearize(qp.functions, point, rescale=False)
        qp.workspace.set_gradient(point.gradient)
        self._barrier.measure()

    def _factorize(self, *, is_first: bool) -> bool:
        """Factor the KKT matrix at the current point. False if that would cost too much."""
        qp, workspace, barrier = self._qp, self._qp.workspace, self._barrier
        functions, x = qp.functions, self._point.x
        if is_first or functions.has_callbacks:
            row_terms = functions.row_hessians(x, -workspace.row_prices)
            workspace.set_hessian(functions.objective_hessian(x) + row_terms)
            self._monitor.poll()
            if not qp.kkt.load():
                return False
        diagonal = barrier.diagonal
        if self._damping:
            is_curved = np.diff(workspace.hessian.start[: len(diagonal) + 1]) > 0
            diagonal = diagonal + self._damping * self._softness * is_curved
        self._convexity = self._convexity / 3 if self._convexity > 0.02 else 0.0
        while True:
            self._monitor.poll()
            is_convex = qp.kkt.factorize(diagonal, barrier.natural, self._convexity)
            if is_convex or self._convexity == FULLY_CONVEX:
                return True
            self._convexity = min(max(3 * self._convexity, 0.1), FULLY_CONVEX)

    def _step(self, least_mu: float) -> bool:
        """Step, less far where a function has no value or the rows' curvature spoils the step."""
        qp, barrier = self._qp, self._barrier
        assert qp.kkt.ldl is not None
        mu, infeasibility, is_spoilt = barrier.mu, barrier.primal_error, False
        barrier.step(qp.kkt.ldl, least_mu)
        self._monitor.barrier_iterations += 1
        for halvings in range(10 if np.isfinite(largest_magnitude(qp.workspace.x)) else 0):
            if (point := qp.functions.at(qp.workspace.x)).is_finite:
                self._measure(point)
                surprise = barrier.primal_error - (1 - barrier.primal_step) * infeasibility
                if surprise <= max(0.5 * infeasibility, TOLERATED * mu) or halvings >= 3:
                    self._spoils += is_spoilt
                    # The more often it has been needed, the more slowly damping wears off.
                    relaxed = self._damping * 0.5 ** (1 / (1 + 0.3 * self._spoils))
                    self._damping = 10 * max(self._damping, mu) if is_spoilt else relaxed
                    return True
                is_spoilt = True
            barrier.halve()
        return False
