"""The barrier start: a primal-dual interior-point method, then a crossover to a basis."""

from typing import NamedTuple

from nnclib._checks import Floats
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.elimination import Elimination
from nnclib.solvers._start.barrier.farkas import farkas_proof
from nnclib.solvers._start.barrier.first import start_cold, start_warm
from nnclib.solvers._start.barrier.stepper import Stepper
from nnclib.solvers._start.crossover import cross_over, proven_optimum
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._start.polish import CAUTIONS, polish
from nnclib.solvers._start.polish_steps import Polished
from nnclib.solvers._start.start import CHEAP_TO_TEST, FLAT, WIDEST_RADIUS, Start
from nnclib.solvers._termination import Termination

MOST_ITERATIONS = 500
# It has converged once its mean product and its errors are this small.
CONVERGED = 1e-7
# The pivots left to do grow as the size times the root of the mean product. So past this many
# variables it aims lower by the square of the size, down to DEEPEST.
LARGE, DEEPEST = 3000, 1e-9
# If the polish then fails, it goes on to this share of the error and the mean product it had.
DEEPER = 0.03
# An iteration is idle unless it lowers the error or the violation by this share, or the barrier
# objective by this share of one product. So many in a row are a stall. Once converged, an
# iteration must halve the error. Fewer are allowed within this factor of the aim, or beyond it.
PROGRESS, IDLE_ITERATIONS, IDLE_NEAR_AIM, NEAR_AIM = 0.05, 10, 2, 3.0
# An error that grows by this factor has diverged.
DIVERGED = 1e8
# With errors above this, its point is no better a start than the network crash's. A warm one
# begins with small errors, so it must come further to be better than a cold one.
USABLE, USABLE_IF_WARM = 1.0, 1e-5
# Up to this many variables, infeasibility is left to phase 1, which names the fewest rows.
EXPLAINED_BY_PIVOTS = 5000
# A proof of it is tried once the prices outgrow the gap, and again when they have grown this much.
MARGIN_GROWTH = 10.0
# The first trust radius after a barrier that did not converge, and so is not in Newton's basin.
CAUTIOUS_RADIUS = 0.03


def cold_barrier(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start | Termination | None:
    """The barrier from well inside the bounds. None if it got nowhere."""
    return _barrier(qp, monitor, guess, is_warm=False)


def warm_barrier(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start | Termination | None:
    """The barrier from near an earlier solution. None if it got nowhere."""
    return _barrier(qp, monitor, guess, is_warm=True)


def _barrier(
    qp: ActiveSetQP, monitor: Monitor, guess: Guess, *, is_warm: bool
) -> Start | Termination | None:
    try:
        with monitor.during("barrier"):
            return BarrierCrash(qp, monitor).run(guess, is_warm=is_warm)
    finally:  # the test for a saddle must see the slightest curvature
        qp.kkt.row_emphasis = 1.0


class _Snapshot(NamedTuple):
    error: float
    point: Point
    x: Floats
    prices: Floats
    curvature_ratio: Floats


class BarrierCrash:
    """Steps until it has converged, and leaves a basis. ASA or PLA finishes after it."""

    def __init__(self, qp: ActiveSetQP, monitor: Monitor) -> None:
        self._qp, self._monitor, self._stepper = qp, monitor, Stepper(qp, monitor.poll)
        self._iterate = self._stepper.iterate
        self._elimination = Elimination(self._stepper, monitor)
        self._aim = max(CONVERGED / max(len(self._iterate.x) / LARGE, 1.0) ** 2, DEEPEST)
        self._tolerance, self._point = CONVERGED, qp.functions.start

    def run(self, guess: Guess, *, is_warm: bool) -> Start | Termination | None:
        """Leave a point and a basis in the QP. None if the steps got nowhere."""
        qp, workspace = self._qp, self._qp.workspace
        if is_warm:
            first = start_warm(qp, self._iterate, guess)
        else:
            first = start_cold(qp, self._iterate, guess.x is not None)
        best = self._converge(first) if first else None
        if isinstance(best, Termination):
            return best if len(self._iterate.x) > EXPLAINED_BY_PIVOTS else None
        if best is None or not best.error < (USABLE_IF_WARM if is_warm else USABLE):
            return None
        may_go_deeper = best.error <= CONVERGED and len(best.x) > LARGE
        is_minimum = self._is_minimum(best)
        found = self._polish(best, CAUTIONS[:-1] if may_go_deeper else CAUTIONS)
        if may_go_deeper and found.error > 1.0:
            best = self._deeper(best)
            is_minimum, found = self._is_minimum(best), self._polish(best, CAUTIONS)
        multipliers = best.prices[workspace.basis.n_nodes :] * workspace.row_scale
        cross_over(qp, self._monitor.poll, found, best.curvature_ratio)
        radius = CAUTIOUS_RADIUS if best.error > CONVERGED else WIDEST_RADIUS
        return Start(multipliers, radius, True, is_minimum, proven_optimum(qp, found))

    def _polish(self, best: _Snapshot, cautions: tuple[float, ...]) -> Polished:
        qp, ratio, scale = self._qp, best.curvature_ratio, self._iterate.curvature_scale
        qp.move_to(best.x)
        qp.point(best.point)
        return polish(qp, self._monitor.poll, best.prices, ratio, scale, cautions)

    def _deeper(self, best: _Snapshot) -> _Snapshot:
        """A step or two more tell the held variables from the free, far sooner than pivots."""
        self._aim, self._tolerance = DEEPER * self._iterate.mu, DEEPER * best.error
        deeper = self._converge(self._point, is_beyond_aim=True)
        return deeper if isinstance(deeper, _Snapshot) and deeper.error < best.error else best

    def _is_minimum(self, best: _Snapshot) -> bool:
        """Whether the barrier's own inertia may stand for the test of a saddle point."""
        if best.error > CONVERGED or len(best.x) <= CHEAP_TO_TEST:
            return False
        scale = self._iterate.curvature_scale
        diagonal = (best.curvature_ratio + FLAT) * scale
        return not self._stepper.is_regularized or self._qp.kkt.factorize(diagonal, scale, 0.0)

    def _converge(
        self, point: Point, *, is_beyond_aim: bool = False
    ) -> _Snapshot | Termination | None:
        """Step until converged or stalled, and return the iterate of least error."""
        iterate, best, idle, next_margin = self._iterate, None, 0, 0.0
        error, violation = self._measure(point), iterate.violation
        for iteration in range(MOST_ITERATIONS):
            if best is None or error < best.error:
                ratio = iterate.diagonal / iterate.curvature_scale
                best = _Snapshot(error, point, iterate.x.copy(), iterate.prices.copy(), ratio)
            is_near = is_beyond_aim or best.error <= min(self._tolerance, NEAR_AIM * self._aim)
            most_idle = IDLE_NEAR_AIM if is_near else IDLE_ITERATIONS
            is_done = error <= self._tolerance and iterate.mu <= self._aim
            if is_done or idle >= most_idle or not error < DIVERGED * max(best.error, 1):
                break
            if iterate.farkas_margin > max(next_margin, iterate.mu * iterate.n_bounds):
                next_margin = MARGIN_GROWTH * iterate.farkas_margin
                if proof := farkas_proof(self._qp, iterate, point):
                    return proof
            if not self._stepper.factorize(point, is_first=iteration == 0):
                return best if iteration else None
            if (trial := self._step(point)) is None:
                break
            point, error = trial, self._measure(trial)
            has_progressed = self._has_progressed(error, best.error, violation)
            idle, violation = (0, iterate.violation) if has_progressed else (idle + 1, violation)
        if iterate.farkas_margin > 0.0 and iterate.primal_error > CONVERGED:
            return farkas_proof(self._qp, iterate, point) or best
        return best

    def _has_progressed(self, error: float, least_error: float, violation: float) -> bool:
        """Whether the last step gained on the least error, or on the last gain's violation."""
        iterate = self._iterate
        if least_error <= CONVERGED:
            return error < 0.5 * least_error
        return (
            error < (1 - PROGRESS) * least_error
            or self._stepper.search.decrease > PROGRESS * iterate.target * iterate.objective_scale
            or (iterate.violation < (1 - PROGRESS) * violation and iterate.primal_error > self._aim)
        )

    def _measure(self, point: Point) -> float:
        iterate, self._point, error = self._iterate, point, self._stepper.measure(point)
        self._monitor.log("barrier", point.fun, iterate.primal_error, iterate.dual_error, point.x)
        return error

    def _step(self, point: Point) -> Point | None:
        self._monitor.barrier_iterations += 1
        trial = self._stepper.step(point, self._stepper.safe_target(0.1 * self._aim))
        return trial and self._elimination.follow(trial)
