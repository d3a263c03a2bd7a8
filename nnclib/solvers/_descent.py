"""Active-set steps on the workspace's quadratic model, and phase 1."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from nnclib.linalg import truncated_newton
from nnclib.linalg._checks import Floats, Ints
from nnclib.linalg._jit import FloatsOut, kernel
from nnclib.solvers._conditioning import LARGEST_RATE, recondition
from nnclib.solvers._kkt_system import FROZEN, REGULARIZATION, KKTSystem
from nnclib.solvers._path import Path
from nnclib.solvers._sweep import Sweep, Tally
from nnclib.solvers._workspace import Workspace

# A reduced cost in phase 1 is rounding below this share of its terms.
PHASE_ONE_TOLERANCE = 1e-9
# After this many steps that go nowhere, bounds are moved apart at random to break the ties.
DEGENERATE_STEPS = 100
# How far they are moved, in bound tolerances.
PERTURBATION = 1e3
# Rounds that neither gain nor lower the residual, after which rounding is taken to have won.
IDLE_ROUNDS = 6
# Past this many Newton paths on one model, variables are freed only at the minimum of a face. That
# is slower at first, but a variable cannot then zigzag on and off its bound.
INTERLEAVED_PATHS = 8
UNLIMITED = 1 << 62


class Descent:
    """Alternates sweeps of simplex steps, which free variables, with Newton paths."""

    def __init__(self, workspace: Workspace, kkt: KKTSystem, poll: Callable[[], None]) -> None:
        self.workspace, self.kkt, self._poll = workspace, kkt, poll
        self.tally = Tally(len(workspace.x))
        self.sweep, self.path = Sweep(workspace, self.tally), Path(workspace, self.tally)
        self._cost, self._floor, self._ceiling = np.empty((3, len(workspace.x)))
        self._unperturbed: tuple[Floats, Floats] | None = None
        self._perturbations = self._still_since = self._moves = 0

    def restore_feasibility(self, forgiven: float) -> bool:
        """Phase 1: minimise the basic variables' distance from their bounds.

        Distances of ``forgiven`` typical flows or less count as none, and the bounds give way
        to them. On failure the workspace's prices prove that no feasible point exists.
        """
        workspace = self.workspace
        workspace.settle()
        excess = 0.0
        for _ in range(3):
            with self._ties_broken():
                if not self._reduce_infeasibility():
                    return True
                perturbed = self._unperturbed is not None
            workspace.settle()
            excess = _mark_infeasible(workspace, self._cost, self._floor, self._ceiling)
            if excess == 0.0 or (
                not perturbed and self._price_infeasibility() <= PHASE_ONE_TOLERANCE
            ):
                break
        if excess > forgiven * workspace.flow_size:
            self._price_infeasibility()
            return False
        np.minimum(workspace.lower, workspace.x, out=workspace.lower)
        np.maximum(workspace.upper, workspace.x, out=workspace.upper)
        return True

    def _price_infeasibility(self) -> float:
        return self.workspace.price(self._cost, self._floor, self._ceiling, 1e-3)

    def _reduce_infeasibility(self) -> bool:
        """Sweep until nothing is infeasible or nothing helps. False if there was nothing to do."""
        tally, arrays, idle = self.tally, (self._cost, self._floor, self._ceiling), 0
        last_step, needed = tally.steps + self._most_steps(), False
        while _mark_infeasible(self.workspace, *arrays) > 0.0:
            needed, steps = True, tally.steps
            if self._price_infeasibility() <= PHASE_ONE_TOLERANCE or steps > last_step or idle > 2:
                break
            self.sweep.run(*arrays, PHASE_ONE_TOLERANCE, True, True, UNLIMITED)
            idle = idle + 1 if tally.steps == steps else 0
            self._after_round(idle)
        return needed

    def minimize(self, tolerance: float, most_moves: int | None = None) -> None:
        """Step until no urge is above ``tolerance``, or ``tally.unbounded``, or nothing helps."""
        last_move = UNLIMITED if most_moves is None else self.tally.moves + most_moves
        self.tally._bind(unbounded=False)
        for _ in range(3):
            with self._ties_broken():
                self._minimize(tolerance, last_move)
                if self._unperturbed is None:
                    return
            workspace, before = self.workspace, self.workspace.x.copy()
            self.restore_feasibility(np.inf)
            workspace.hessian.add_transposed(workspace.x - before, 1.0, workspace.gradient)
            if self.tally.unbounded:
                return

    def _minimize(self, tolerance: float, last_move: int) -> None:
        workspace, tally = self.workspace, self.tally
        is_curved, is_loaded = workspace.hessian.nonzeros > 0, None
        noise = 1e-17 * workspace.gross_cost()
        last_step, least_residual, idle = tally.steps + self._most_steps(), np.inf, 0
        newton_is_due, hits, paths = tally.work, 0, 0
        while tally.moves < last_move and tally.steps < last_step and not tally.unbounded:
            residual, steps, moves, gain = (
                workspace.price_model(),
                tally.steps,
                tally.moves,
                tally.gain,
            )
            if residual <= tolerance or idle > IDLE_ROUNDS:
                return
            if workspace.superbasic_residual > LARGEST_RATE and recondition(workspace):
                residual = workspace.price_model()
            inside, on_bound = workspace.superbasic_residual, workspace.nonbasic_residual
            is_due = tally.work >= newton_is_due or on_bound <= tolerance
            if most_is_limited := last_move != UNLIMITED:
                is_due = inside > 0.5 * on_bound
            if is_curved and inside > max(tolerance, 1e-3 * on_bound) and is_due and idle % 2 == 0:
                is_loaded = self.kkt.load() if is_loaded is None else is_loaded
                accuracy, work = max(0.3 * tolerance / inside, 1e-2 if hits else 1e-8), tally.work
                hits = self._newton(is_loaded, min(accuracy, 0.1), last_move)
                newton_is_due = tally.work + (1 if is_loaded else (tally.work - work) // 2)
                paths += 1
                if hits and is_loaded and paths > INTERLEAVED_PATHS:
                    newton_is_due = tally.work
            else:
                everything = not is_loaded or idle > 0 or most_is_limited
                arrays = workspace.gradient, workspace.lower, workspace.upper
                self.sweep.run(*arrays, tolerance, False, everything, last_move)
                tally._bind(work=tally.work + len(workspace.x))
            pivoted = tally.steps - steps > tally.moves - moves
            helped = tally.gain - gain > noise or residual < 0.7 * least_residual or pivoted
            idle, least_residual = 0 if helped else idle + 1, min(least_residual, residual)
            self._after_round(idle)

    def _newton(self, has_factor: bool, accuracy: float, last_move: int) -> int:
        """Follow a truncated Newton direction over the superbasics; return the bounds met."""
        workspace, superbasic = self.workspace, self.workspace.superbasics()
        natural = self.natural_curvature()

        def multiply(v: Floats) -> Floats:
            self._poll()
            out = np.empty(len(v))
            self.path.reduced_product(superbasic, v, REGULARIZATION * natural, out)
            return out

        precondition = self._by_factor(superbasic, natural) if has_factor else None
        most = 12 if precondition else 200
        precondition = precondition or self._by_diagonal(superbasic, natural)
        gradient = workspace.reduced[superbasic]
        direction, _ = truncated_newton(multiply, precondition, gradient, accuracy, most)
        if not np.isfinite(direction).all():
            return 0
        return self.path.follow(superbasic, direction, last_move)

    def natural_curvature(self) -> float:
        """A typical cost over a typical flow."""
        return max(100 * self.workspace.cost_floor, 1e-100) / self.workspace.flow_size

    def factor_face(self, moving: Ints, convexity: float) -> bool:
        """Factor the KKT matrix with only basic variables and ``moving`` free. True if convex."""
        natural = np.full(self.kkt.n_variables, curvature := self.natural_curvature())
        diagonal = np.full(len(self.workspace.x), FROZEN * curvature)
        diagonal[moving] = diagonal[self.workspace.basis.basic_variables()] = 0.0
        return self.kkt.factorize(diagonal[: len(natural)], natural, convexity)

    def _by_factor(self, superbasic: Ints, natural: float) -> Callable[[Floats], Floats] | None:
        """The inverse of ``Z'HZ`` is the superbasic block of the inverse of the KKT matrix."""
        ldl = self.kkt.ldl
        if ldl is None or not (
            self.factor_face(superbasic, 0.0) or self.factor_face(superbasic, 1.5)
        ):
            return None

        def precondition(residual: Floats) -> Floats:
            vector = np.zeros(ldl.size)
            vector[superbasic] = residual
            ldl.solve(vector)
            return vector[superbasic]

        return precondition

    def _by_diagonal(self, superbasic: Ints, natural: float) -> Callable[[Floats], Floats]:
        self.sweep.measure_curvature(superbasic)
        curvature = self.sweep.curvature[superbasic]
        curvature = np.where(curvature == -1.0, natural, np.abs(curvature))
        inverse = 1.0 / (curvature + 1e3 * REGULARIZATION * natural)
        return lambda residual: inverse * residual

    def _most_steps(self) -> int:
        """Far more steps than any run needs, so that even a cycle ends."""
        return 200 * len(self.workspace.x) + 10_000

    def _after_round(self, idle: int) -> None:
        self._poll()
        workspace, tally = self.workspace, self.tally
        if idle:
            workspace.basis.refactor()
        if tally.moves != self._moves:
            self._moves, self._still_since = tally.moves, tally.steps
        elif tally.steps - self._still_since > DEGENERATE_STEPS + workspace.basis.n_nodes // 4:
            self._still_since = tally.steps
            self._perturb()

    def _perturb(self) -> None:
        workspace = self.workspace
        self._unperturbed = self._unperturbed or (workspace.lower.copy(), workspace.upper.copy())
        self._perturbations += 1
        basic = workspace.basis.basic_variables()
        basic = basic[workspace.lower[basic] < workspace.upper[basic]]  # the fixed leave for good
        shifts = np.random.default_rng(self._perturbations).uniform(1, 2, (2, len(basic)))
        workspace.lower[basic] -= PERTURBATION * workspace.tolerance * shifts[0]
        workspace.upper[basic] += PERTURBATION * workspace.tolerance * shifts[1]

    @contextmanager
    def _ties_broken(self) -> Iterator[None]:
        """Undo, on leaving, any perturbation of the bounds."""
        self._still_since = self.tally.steps
        try:
            yield
        finally:
            if self._unperturbed is not None:
                self.workspace.lower[:], self.workspace.upper[:] = self._unperturbed
                self._unperturbed = None


@kernel
def _mark_infeasible(
    workspace: Workspace, cost: FloatsOut, floor: FloatsOut, ceiling: FloatsOut
) -> float:
    """Set phase 1's costs and bounds, and return the largest distance outside a bound."""
    worst = 0.0
    for j in range(len(cost)):
        lower, upper, x = workspace.lower[j], workspace.upper[j], workspace.x[j]
        cost[j], floor[j], ceiling[j] = 0.0, lower, upper
        if max(lower - x, x - upper) > 2 * workspace.tolerance:
            worst = max(worst, lower - x, x - upper)
            cost[j], floor[j], ceiling[j] = (
                (1.0, upper, np.inf) if x > upper else (-1.0, -np.inf, lower)
            )
    return worst
