"""The barrier's loop: steps along the central path until it has converged or stalled."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from nnclib._checks import Floats
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier.elimination import Elimination
from nnclib.solvers._start.barrier.inflation import InflationTest
from nnclib.solvers._start.barrier.stepper import Stepper

Outcome = TypeVar("Outcome")

MOST_ITERATIONS = 500
# It has converged once its mean product and its errors are this small.
CONVERGED = 1e-7
# The pivots left to do grow as the size times the root of the mean product. So past this many
# variables it aims lower by the square of the size, down to DEEPEST.
LARGE, DEEPEST = 3000, 1e-9
# Asked to go deeper, it takes this share of the objective's scale for the scale.
DEEPER = 0.01
# A round that takes so many steps is wandering among tied optima. It ends there, and is the last.
MOST_DEEPER_STEPS = 50
# An iteration is idle unless it lowers the error or the violation by this share, or the barrier
# objective by this share of one product. So many in a row are a stall. Once converged, an
# iteration toward the usual aim must halve the error. Fewer are allowed within this factor of the
# aim.
PROGRESS, IDLE_ITERATIONS, IDLE_NEAR_AIM, NEAR_AIM = 0.05, 10, 2, 3.0
# An error that grows by this factor has diverged.
DIVERGED = 1e8


class Snapshot(NamedTuple):
    """An iterate, with each variable's stiffness over its natural curvature."""

    error: float
    point: Point
    x: Floats
    prices: Floats
    curvature_ratio: Floats


def has_kept_ground(error: float) -> bool:
    """Whether an error at one depth would have counted as converged at the last."""
    return DEEPER * error <= CONVERGED


class CentralPath:
    """Moves an ``iterate``, and keeps as ``best`` the one of least error. None without a factor.

    The ``aim`` is the mean product at which it stops, and by default follows from the size.
    """

    def __init__(self, qp: ActiveSetQP, monitor: Monitor, aim: float = 0.0) -> None:
        self._monitor, self.stepper = monitor, Stepper(qp, monitor.poll)
        self.iterate, self._elimination = self.stepper.iterate, Elimination(self.stepper, monitor)
        self._inflation = InflationTest(self.stepper)
        self._aim = aim or max(CONVERGED / max(len(self.iterate.x) / LARGE, 1.0) ** 2, DEEPEST)
        self._point, self._has_wandered = qp.functions.start, False
        self.best: Snapshot | None = None

    def follow(self, point: Point, watch: Callable[[Point], Outcome | None]) -> Outcome | None:
        """Step from ``point``. ``watch`` sees each iterate as measured, and may end the steps."""
        iterate, stepper, idle, self.best = self.iterate, self.stepper, 0, None
        error, violation, fall = stepper.measure(point), iterate.violation, 0.0
        for iteration in range(MOST_ITERATIONS):
            if self.best is None or error < self.best.error:
                ratio = iterate.diagonal / iterate.curvature_scale
                self.best = Snapshot(error, point, iterate.x.copy(), iterate.prices.copy(), ratio)
            self._point, least = point, self.best.error
            if outcome := watch(point):
                return outcome
            if self._is_over(error, least, idle):
                break
            self._inflation.after_step(point)
            if not stepper.factorize(point, is_first=iteration == 0):
                self.best = self.best if iteration else None
                break
            if (trial := self._step(point)) is None:
                break
            point, error = trial, stepper.measure(trial)
            idle, fall = idle + 1, fall + stepper.search.decrease
            if self._has_progressed(error, least, violation, fall):
                idle, violation, fall = 0, iterate.violation, 0.0
        self._elimination.release()  # the polish and the crossover set the peak of memory
        stepper.search.release()
        return None

    def go_deeper(self, watch: Callable[[Point], None]) -> Snapshot | None:
        """Converge once more, for costs that are far smaller. None if that has proved in vain.

        The first scale may be that of costs which are never paid, such as a deficit's. The rows'
        regularisation may keep it from converging, yet any depth gained helps the polish.
        """
        if self._has_wandered:
            return None
        last = self._monitor.barrier_iterations + MOST_DEEPER_STEPS

        def is_spent(point: Point) -> bool:
            watch(point)
            return self._monitor.barrier_iterations >= last

        self.stepper.rescale(DEEPER)
        self._has_wandered = bool(self.follow(self._point, is_spent))
        return self.best if self.best and has_kept_ground(self.best.error) else None

    def _is_over(self, error: float, least_error: float, idle: int) -> bool:
        is_near = least_error <= min(CONVERGED, NEAR_AIM * self._aim)
        return (
            (error <= CONVERGED and self.iterate.mu <= self._aim)
            or idle >= (IDLE_NEAR_AIM if is_near else IDLE_ITERATIONS)
            or not error < DIVERGED * max(least_error, 1)
        )

    def _has_progressed(
        self, error: float, least_error: float, violation: float, fall: float
    ) -> bool:
        """Whether the last step gained on the least error, or on the last gain's violation.

        The barrier objective's ``fall`` is counted from that gain too, so a cycle makes none. Once
        a nonconvex problem has converged at some depth, such a fall is bought with the rows'
        errors or is too slight to matter, and could go on for hundreds of steps.
        """
        iterate, stepper = self.iterate, self.stepper
        if least_error <= CONVERGED and self._aim >= DEEPEST:
            return error < 0.5 * least_error
        is_settled = stepper.is_regularized and stepper.depth < 1.0 and has_kept_ground(least_error)
        return (
            error < (1 - PROGRESS) * least_error
            or (not is_settled and fall > PROGRESS * iterate.target * iterate.objective_scale)
            or (iterate.violation < (1 - PROGRESS) * violation and iterate.primal_error > self._aim)
        )

    def _step(self, point: Point) -> Point | None:
        self._monitor.barrier_iterations += 1
        trial = self.stepper.step(point, self.stepper.safe_target(0.1 * self._aim))
        return trial and self._elimination.follow(trial)
