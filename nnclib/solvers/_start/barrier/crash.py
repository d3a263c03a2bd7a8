"""The barrier start: a primal-dual interior-point method, then a crossover to a basis."""

from collections.abc import Iterator
from contextlib import contextmanager

from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.finish import Finish
from nnclib.solvers._start.barrier.first import start_cold, start_warm
from nnclib.solvers._start.barrier.infeasibility import RESTORED_BY_PIVOTS, InfeasibilityTest
from nnclib.solvers._start.barrier.interior import interior_point
from nnclib.solvers._start.barrier.jam import is_jammed
from nnclib.solvers._start.barrier.path import CONVERGED, CentralPath
from nnclib.solvers._start.barrier.relapse import RelapseTest
from nnclib.solvers._start.barrier.unboundedness import UnboundednessTest
from nnclib.solvers._start.crossover import cross_over, proven_optimum
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._start.polish import NEARLY_POLISHED
from nnclib.solvers._start.start import WIDEST_RADIUS, Start
from nnclib.solvers._termination import Termination

# With errors above this, its point is no better a start than the network crash's. A warm one
# begins with small errors, so it must come further to be better than a cold one. So must one that
# could begin again from flows that restoration has found.
USABLE, USABLE_IF_WARM = 1.0, 1e-5
# The first trust radius after a barrier that did not converge, and so is not in Newton's basin.
CAUTIOUS_RADIUS = 0.03


def cold_barrier(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start | Termination | None:
    """The barrier from well inside the bounds. None if it got nowhere.

    If its local corrections fail, it begins again with uniform ones. If it loses its way where
    pivots would be slow, it begins again from flows that restoration has found or, failing those,
    without the guess. It also begins again if it nears a cap that its sizes have ignored.
    """
    near, has_moved, is_uniform = guess.x, False, False
    while True:
        with _attempt(qp, monitor) as crash:
            if is_uniform:
                crash.stepper.correct_uniformly()
            first = start_cold(qp, crash.iterate, near) or _start_feasible(qp, monitor, crash)
            start = crash.run(first, is_warm=False)
        restored, is_large = monitor.restored_flows, qp.kkt.n_variables > RESTORED_BY_PIVOTS
        if crash.has_outgrown:
            continue
        if crash.has_relapsed:
            is_uniform = True
        elif crash.is_lost and is_large and not has_moved and restored is not near:
            near, has_moved = restored, True
        else:
            return start


def warm_barrier(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start | Termination | None:
    """The barrier from near an earlier solution. None if it got nowhere."""
    with _attempt(qp, monitor) as crash:
        return crash.run(start_warm(qp, crash.iterate, guess), is_warm=True)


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
        qp.kkt.restore_regularization()


class BarrierCrash:
    """Steps until it has converged, and leaves a basis. ASA or PLA finishes after it."""

    def __init__(self, qp: ActiveSetQP, monitor: Monitor) -> None:
        self._qp, self._monitor, self._path = qp, monitor, CentralPath(qp, monitor)
        self.stepper, self.iterate = self._path.stepper, self._path.iterate
        self.is_lost = self.has_relapsed = self.has_outgrown = False

    def run(self, first: Point | None, *, is_warm: bool) -> Start | Termination | None:
        """Leave a point and a basis in the QP. If None, the flags say why."""
        qp, workspace, restored = self._qp, self._qp.workspace, self._monitor.restored_flows
        relapse = RelapseTest(self.stepper, is_warm=is_warm)
        end = self._converge(first, relapse, is_warm) if first else None
        if end or self.has_relapsed or self.has_outgrown:
            return end
        best, has_restored = self._path.best, self._monitor.restored_flows is not restored
        may_relapse = relapse.applies
        if best is None or not best.error < (USABLE_IF_WARM if is_warm or has_restored else USABLE):
            self.is_lost, self.has_relapsed = best is not None, may_relapse and not has_restored
            return None
        has_converged = best.error <= CONVERGED
        finish = Finish(qp, self._path, self._monitor.poll, self._log)
        found, own, best, is_minimum = finish.run(best)
        if may_relapse and not has_converged and found.error > NEARLY_POLISHED:
            self.has_relapsed = True
            return None
        multipliers = best.prices[workspace.basis.n_nodes :] * workspace.row_scale
        cross_over(qp, self._monitor.poll, found, best.curvature_ratio)
        if own:
            own.basic[:] = workspace.basis.basic_variables()  # it was judged before it had a basis
        if own and is_minimum and own.is_acceptable:
            self._monitor.offer(own)  # to fall back on, if a basis gives worse prices
        radius = WIDEST_RADIUS if has_converged else CAUTIOUS_RADIUS
        return Start(multipliers, radius, True, is_minimum, proven_optimum(qp, own))

    def _converge(self, first: Point, relapse: RelapseTest, is_warm: bool) -> Termination | None:
        """Follow the path to its end, or to a verdict that there is no optimum."""
        test = InfeasibilityTest(self._qp, self._monitor, self.iterate, is_warm=is_warm)
        runaway = UnboundednessTest(self._qp, self._monitor, self.iterate, first)

        def watch(point: Point) -> Termination | bool:
            self._log(point)
            self.has_outgrown = self._qp.functions.domain.heed_caps_near(point.x)
            if self.has_outgrown:
                return True
            verdict = test.after_step() or runaway.after_step(point)
            return verdict or relapse.after_step() or (is_warm and is_jammed(self.stepper))

        if isinstance(end := self._path.follow(first, watch), Termination):
            return end
        self.has_relapsed = bool(end) and not self.has_outgrown
        return test.at_end() if self._path.best and not end else None

    def _log(self, point: Point) -> None:
        iterate = self.iterate
        self._monitor.log("barrier", point.fun, iterate.primal_error, iterate.dual_error, point.x)
