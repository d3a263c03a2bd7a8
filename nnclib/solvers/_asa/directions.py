"""Step 2c of ASA: a feasible descent direction and its longest step, found in one of two ways."""

from dataclasses import dataclass

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib.linalg import (
    QuasiNewtonFactor,
    SparseVector,
    largest_magnitude,
    ratio_test,
    snap_to_bound,
)
from nnclib.solvers._asa.merit import PlainObjective
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.start import WIDEST_RADIUS

# A variable whose slope is infinite on its bound keeps this share of its distance from it.
SINGULAR_SHARE = 0.01
# The share of the residual that is left when a quadratic model counts as minimised.
FORCING = 0.01
# From a start near a solution, a few accurate models usually end the solve, and each saves a
# round of evaluations. If they do not, the start was not so near.
CLOSE_FORCING = 1e-5
CLOSE_ITERATIONS = 3
# Line searches that lower neither the function nor the residual, after which ASA has stalled.
IDLE_SEARCHES = 12
# A model is solved to these shares of the caller's target: if it is exact, and if it is not.
EXACT_SHARE, TARGET_SHARE = 0.5, 0.3
# The radius grows to the first multiple of a whole step. A part step sets it, but cuts it to no
# less than the second.
GROWTH, SHRINKING = 3.0, 0.1
# It never falls below the first, and starts each new function at the second or more.
LEAST_RADIUS, FIRST_RADIUS = 1e-14, 1e-3
# Line searches on one linearisation, unless each minimises a whole model: in all, and for each arc.
SEARCHES, SEARCHES_PER_ARC = 50, 10
# The quasi-Newton factor starts with room for this many superbasics.
FIRST_CAPACITY = 32
# Degenerate pivots in a row: ties are broken at random after the first, and it gives up after the
# second plus the first for each variable.
STALLING_PIVOTS, LEAST_PIVOTS = 20, 100
# As in MINOS, a variable is freed once its reduced cost is this many times the superbasics' ...
SUBSPACE_RATIO = 2.0
# ... and it is chosen among those within this share of the worst.
CANDIDATE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Step:
    """From ``origin`` along ``direction``, at most ``longest`` times, which leads to ``end``."""

    origin: Floats
    direction: Floats
    slope: float
    longest: float
    end: Floats

    def reach(self, length: float) -> Floats:
        """All variables after a step of this length. At the longest, bounds are met exactly."""
        return self.end if length == self.longest else self.origin + length * self.direction


class NewtonDirection:
    """Takes active-set steps on the quadratic model, within a trust region unless it is exact."""

    patience = IDLE_SEARCHES

    def __init__(
        self, qp: ActiveSetQP, monitor: Monitor, most_steps: int | None, is_near_solution: bool
    ) -> None:
        self._monitor, self._most_steps = monitor, most_steps
        self._is_near_solution = is_near_solution
        self._qp, self._radius, self._reach = qp, WIDEST_RADIUS, 0.0
        self._merit: PlainObjective | None = None
        # After one whole model, a new linearisation is worth more than a second model.
        is_whole = most_steps is None
        self.searches_per_linearization = 1 if is_whole else _most_searches(qp)

    def begin(self, merit: PlainObjective) -> None:
        """Start from a new point, and perhaps on a new function."""
        if merit is not self._merit:
            self._merit, self._radius = merit, max(self._radius, FIRST_RADIUS)

    def propose(self, merit: PlainObjective, point: Point, residual: float, target: float) -> Step:
        """The step to where the model's steps end. The workspace holds its gradient and prices."""
        qp, workspace = self._qp, self._qp.workspace
        workspace.set_hessian(merit.hessian(point))
        origin, reduced = workspace.x.copy(), workspace.reduced.copy()
        if merit.is_quadratic:
            qp.loop.minimize(EXACT_SHARE * target, self._most_steps)
        else:
            is_close = self._is_near_solution and self._monitor.major_iterations <= CLOSE_ITERATIONS
            forcing = min(CLOSE_FORCING if is_close else FORCING, residual)
            with qp.temporary_bounds():
                workspace.apply_trust_region(origin, size := qp.sizes(point), self._radius)
                self._keep_off_singular_bounds(point)
                accuracy = max(TARGET_SHARE * target, forcing * min(residual, 1.0))
                qp.loop.minimize(accuracy, self._most_steps, is_exact=False)
            self._reach = largest_magnitude((workspace.x - origin)[: len(size)] / size)
        direction = workspace.x - origin
        return Step(origin, direction, float(reduced @ direction), 1.0, workspace.x.copy())

    def _keep_off_singular_bounds(self, point: Point) -> None:
        workspace, domain = self._qp.workspace, self._qp.functions.domain
        if not domain.singular.any():
            return
        j = np.flatnonzero(domain.singular)
        for bound, limit in (domain.lower, workspace.lower), (domain.upper, workspace.upper):
            gap = point.x[j] - bound[j]
            repels = np.isfinite(gap) & (limit[j] == bound[j]) & (point.gradient[j] * gap < 0)
            limit[j[repels]] += SINGULAR_SHARE * gap[repels]

    def accept(self, step: Step, length: float) -> None:
        """Learn from how much of the step the line search took."""
        if length == step.longest:
            self._radius = min(max(self._radius, GROWTH * self._reach), WIDEST_RADIUS)
        else:
            self._radius = max(max(length, SHRINKING) * self._reach, LEAST_RADIUS)


class QuasiNewtonDirection:
    """Takes one step from a BFGS factor of the reduced Hessian, as far as the first bound."""

    def __init__(self, qp: ActiveSetQP, monitor: Monitor) -> None:
        self._monitor = monitor
        self._qp, self._factor = qp, QuasiNewtonFactor(FIRST_CAPACITY)
        self._superbasic: Ints = np.empty(0, np.int64)
        self._curvature, self.searches_per_linearization = 0.0, _most_searches(qp)
        self._move = SparseVector(len(qp.workspace.x))
        self._last: tuple[Floats, Floats] | None = None  # the step, and the gradient before it
        self._blocking = -1
        self._random = np.random.default_rng(0)

    @property
    def patience(self) -> int:
        """BFGS may need a step for each superbasic before the residual falls."""
        return IDLE_SEARCHES + 2 * len(self._superbasic)

    def begin(self, merit: PlainObjective) -> None:
        """Start from a new point, keeping the factor."""
        self._last, self._blocking = None, -1

    def propose(self, merit: PlainObjective, point: Point, residual: float, target: float) -> Step:
        """Pivot until a direction has room to move. The workspace holds the gradient and prices."""
        qp, workspace = self._qp, self._qp.workspace
        self._learn()
        origin = workspace.x.copy()
        for degenerate in range(STALLING_PIVOTS * len(origin) + LEAST_PIVOTS):
            self._monitor.poll()
            if self._blocking >= 0:
                self._fix(self._blocking)
            self._choose_superbasics(target, at_random=degenerate > STALLING_PIVOTS)
            gradient, moves = workspace.reduced[self._superbasic], np.empty(len(self._superbasic))
            self._factor.solve(gradient, moves)
            workspace.null_space.multiply(
                self._superbasic, moves, direction := np.empty(len(origin))
            )
            if not np.isfinite(direction).all():
                break
            self._move.assign(direction)
            bounds = workspace.lower, workspace.upper
            longest, self._blocking = ratio_test(
                origin, *bounds, self._move, np.inf, workspace.tolerance
            )
            qp.tally.count_iterations(1)
            if self._blocking < 0 or longest * abs(direction[self._blocking]) > workspace.tolerance:
                end = origin + longest * direction
                if self._blocking >= 0:
                    snap_to_bound(end, *bounds, self._blocking, direction[self._blocking], longest)
                self._last = moves, gradient
                return Step(origin, direction, float(gradient @ moves), longest, end)
        return Step(origin, np.zeros(len(origin)), 0.0, 0.0, origin)

    def accept(self, step: Step, length: float) -> None:
        """Remember the step, for the update that the next gradient allows."""
        if length < step.longest:
            self._blocking = -1
        if length == 0.0:  # the factor has misled, so start it afresh
            self._factor, self._superbasic = QuasiNewtonFactor(FIRST_CAPACITY), self._superbasic[:0]
            self._last = None
        if self._last is not None:
            self._last = length * self._last[0], self._last[1]

    def _learn(self) -> None:
        if self._last is not None and len(self._superbasic):
            step, before = self._last
            change = self._qp.workspace.reduced[self._superbasic] - before
            self._factor.update(step, change)
            if 0.0 < step @ change < np.inf:
                self._curvature = float(step @ change / (step @ step))
        self._last = None

    def _fix(self, blocking: int) -> None:
        """Make a variable that has reached its bound nonbasic."""
        workspace, path, superbasic = self._qp.workspace, self._qp.loop.path, self._superbasic
        self._blocking = -1
        if workspace.basis.is_basic(blocking):
            place = path.choose_swap(superbasic, blocking, self._move)
            if place < 0:
                return
            workspace.basis.find_direction(superbasic[place])
            if not workspace.basis.direction.value[blocking]:
                return
            self._factor.swap(place, path.pivots[: len(superbasic)])
            workspace.basis.exchange(superbasic[place], blocking)
            workspace.price_model()
        else:
            self._factor.remove(place := int(np.flatnonzero(superbasic == blocking)[0]))
        self._superbasic = np.delete(superbasic, place)

    def _choose_superbasics(self, target: float, *, at_random: bool) -> None:
        """Follow the variables between bounds, and free another once those are nearly settled."""
        workspace = self._qp.workspace
        is_wanted = np.zeros(len(workspace.x), bool)
        is_wanted[workspace.superbasics()] = True
        for place in np.flatnonzero(~is_wanted[self._superbasic])[::-1]:
            self._factor.remove(place)
        kept = self._superbasic[is_wanted[self._superbasic]]
        infeasibility = np.where(is_wanted, 0.0, workspace.dual_infeasibility)
        is_wanted[kept] = False
        if infeasibility.max() > max(
            TARGET_SHARE * target, SUBSPACE_RATIO * workspace.superbasic_residual
        ):
            gain = np.abs(workspace.reduced) * (
                infeasibility > CANDIDATE_SHARE * infeasibility.max()
            )
            gain *= self._random.random(len(gain)) if at_random else 1.0
            is_wanted[gain.argmax()] = True
        self._superbasic = np.concatenate([kept, np.flatnonzero(is_wanted)])
        if len(self._superbasic) > self._factor.capacity:
            self._factor = self._factor.enlarged(2 * len(self._superbasic))
        for j in self._superbasic[len(kept) :]:
            self._factor.append(self._curvature or workspace.typical_slope[j] / workspace.flow_size)


def _most_searches(qp: ActiveSetQP) -> int:
    return SEARCHES + SEARCHES_PER_ARC * qp.workspace.basis.n_arcs
