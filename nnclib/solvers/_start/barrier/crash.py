"""The barrier start: a primal-dual interior-point method, then a crossover to a basis."""

from collections.abc import Iterator
from contextlib import contextmanager

from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.first import start_cold, start_warm
from nnclib.solvers._start.barrier.infeasibility import RESTORED_BY_PIVOTS, InfeasibilityTest
from nnclib.solvers._start.barrier.interior import interior_point
from nnclib.solvers._start.barrier.path import CONVERGED, LARGE, CentralPath, Snapshot
from nnclib.solvers._start.barrier.unboundedness import UnboundednessTest
from nnclib.solvers._start.crossover import cross_over, proven_optimum
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._start.polish import CAUTIONS, polish
from nnclib.solvers._start.polish_steps import Polished
from nnclib.solvers._start.start import CHEAP_TO_TEST, WIDEST_RADIUS, Start
from nnclib.solvers._termination import Termination

# With errors above this, its point is no better a start than the network crash's. A warm one
# begins with small errors, so it must come further to be better than a cold one. So must one that
# could begin again from flows that restoration has found.
USABLE, USABLE_IF_WARM = 1.0, 1e-5
# While the polish ends this many times above its aim, a large barrier goes deeper, so often at
# most. That tells the held variables from the free far sooner than pivots.
NEARLY_POLISHED, DEEPER_ROUNDS = 1e4, 3
# The first trust radius after a barrier that did not converge, and so is not in Newton's basin.
CAUTIOUS_RADIUS = 0.03


def cold_barrier(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start | Termination | None:
    """The barrier from well inside the bounds. None if it got nowhere.

    If it loses its way where pivots would be slow, it begins once more: from flows that restoration
    has found or, failing those, without the guess.
    """
    with _attempt(qp, monitor) as crash:
        first = start_cold(qp, crash.iterate, guess.x) or _start_feasible(qp, monitor, crash)
        start = crash.run(first, USABLE)
    restored, is_large = monitor.restored_flows, qp.kkt.n_variables > RESTORED_BY_PIVOTS
    if not (crash.is_lost and is_large) or (restored is None and guess.x is None):
        return start
    with _attempt(qp, monitor) as crash:
        return crash.run(start_cold(qp, crash.iterate, restored), USABLE)


def warm_barrier(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start | Termination | None:
    """The barrier from near an earlier solution. None if it got nowhere."""
    with _attempt(qp, monitor) as crash:
        return crash.run(start_warm(qp, crash.iterate, guess), USABLE_IF_WARM)


def _start_feasible(qp: ActiveSetQP, monitor: Monitor, crash: "BarrierCrash") -> Point | None:
    """For an objective that has a value only where the rows hold, as a shared link's delay does."""
    inside = interior_point(qp, monitor) if qp.functions.objective else None
    return inside and start_cold(qp, crash.iterate, inside.x, margin=0.0)


@contextmanager
def _attempt(qp: ActiveSetQP, monitor: Monitor) -> Iterator["BarrierCrash"]:
    try:
        with monitor.during("barrier"):
            yield BarrierCrash(qp, monitor)
    finally:  # the test for a saddle must see the slightest curvature
        qp.kkt.row_emphasis, qp.kkt.stability, qp.kkt.cost_scale = 1.0, 1.0, 0.0


class BarrierCrash:
    """Steps until it has converged, and leaves a basis. ASA or PLA finishes after it."""

    def __init__(self, qp: ActiveSetQP, monitor: Monitor) -> None:
        self._qp, self._monitor, self._path = qp, monitor, CentralPath(qp, monitor)
        self.iterate, self.is_lost = self._path.iterate, False

    def run(self, first: Point | None, usable: float) -> Start | Termination | None:
        """Leave a point and a basis in the QP. None if the error never falls below ``usable``."""
        qp, workspace, restored = self._qp, self._qp.workspace, self._monitor.restored_flows
        if first and (end := self._converge(first)):
            return end
        best, has_restored = self._path.best, self._monitor.restored_flows is not restored
        if best is None or not best.error < (USABLE_IF_WARM if has_restored else usable):
            self.is_lost = best is not None
            return None
        rounds = DEEPER_ROUNDS if best.error <= CONVERGED and len(best.x) > LARGE else 0
        is_minimum = self._is_minimum(best)
        found = self._polish(best, CAUTIONS[:-1] if rounds else CAUTIONS)
        for _ in range(rounds):
            if self._is_near_enough(found) or not (deeper := self._path.go_deeper(self._log)):
                break
            best, is_minimum = deeper, self._is_minimum(deeper)
            found = self._polish(best, CAUTIONS)
        multipliers = best.prices[workspace.basis.n_nodes :] * workspace.row_scale
        cross_over(qp, self._monitor.poll, found, best.curvature_ratio)
        radius = CAUTIOUS_RADIUS if best.error > CONVERGED else WIDEST_RADIUS
        return Start(multipliers, radius, True, is_minimum, proven_optimum(qp, found))

    def _polish(self, best: Snapshot, cautions: tuple[float, ...]) -> Polished:
        qp, ratio, scale = self._qp, best.curvature_ratio, self.iterate.curvature_scale
        qp.move_to(best.x)
        qp.point(best.point)
        return polish(qp, self._monitor.poll, best.prices, ratio, scale, cautions)

    def _is_near_enough(self, found: Polished) -> bool:
        """Pivots are slow among potentials, which are nearly all basic or superbasic."""
        if not self._path.stepper.uniform:
            return found.error <= NEARLY_POLISHED
        return found.error <= 1.0 or proven_optimum(self._qp, found) is not None

    def _is_minimum(self, best: Snapshot) -> bool:
        """Whether the barrier's own inertia may stand for the test of a saddle point."""
        if best.error > CONVERGED or len(best.x) <= CHEAP_TO_TEST:
            return False
        return self._path.stepper.is_convex(best.curvature_ratio)

    def _converge(self, first: Point) -> Termination | None:
        """Follow the path to its end, or to a verdict that there is no optimum."""
        test = InfeasibilityTest(self._qp, self._monitor, self.iterate)
        runaway = UnboundednessTest(self._qp, self._monitor, self.iterate, first)

        def watch(point: Point) -> Termination | None:
            self._log(point)
            return test.after_step() or runaway.after_step(point)

        return self._path.follow(first, watch) or (test.at_end() if self._path.best else None)

    def _log(self, point: Point) -> None:
        iterate = self.iterate
        self._monitor.log("barrier", point.fun, iterate.primal_error, iterate.dual_error, point.x)
