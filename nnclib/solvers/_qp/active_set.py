"""Active-set steps on the workspace's quadratic model, and phase 1."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import truncated_newton
from nnclib.solvers._qp.conditioning import LARGEST_RATE, recondition
from nnclib.solvers._qp.kkt_matrix import KKTSystem
from nnclib.solvers._qp.projected_search import Path
from nnclib.solvers._qp.reduced_hessian import SOLVES_PER_FACTOR, Face
from nnclib.solvers._qp.simplex_steps import Sweep, Tally
from nnclib.solvers._qp.workspace import Workspace

# A reduced cost in phase 1 is rounding below this share of its terms.
PHASE_ONE_TOLERANCE = 1e-9
# After this many steps that go nowhere, bounds are moved apart at random to break the ties.
DEGENERATE_STEPS = 100
# How far they are moved, in bound tolerances.
PERTURBATION = 1e3
# Rounds that neither gain nor lower the residual, after which rounding is taken to have won.
IDLE_ROUNDS = 6
# Past this many Newton paths on one model, or after one that met few bounds, variables are freed
# only at the minimum of a face. One cannot then zigzag on and off its bound.
INTERLEAVED_PATHS = 8
UNLIMITED = 1 << 62


@dataclass
class _Schedule:
    """When the next Newton path on a model is due, in units of the tally's work."""

    newton_at: int
    has_factor: bool = False
    paths: int = 0
    hits: int = 0
    is_repeat: bool = False  # the last path met no bound, yet was not enough

    def note_path(self, hits: int, began: int, ended: int) -> None:
        self.paths, self.hits, self.is_repeat = self.paths + 1, hits, not hits
        if not self.has_factor:  # conjugate gradients are dear, so sweeps get their share
            self.newton_at = ended + (ended - began) // 2
        else:
            self.newton_at = ended + (
                not hits or (hits > SOLVES_PER_FACTOR and self.paths <= INTERLEAVED_PATHS)
            )


class Descent:
    """Alternates sweeps of simplex steps, which free variables, with Newton paths."""

    def __init__(self, workspace: Workspace, kkt: KKTSystem, poll: Callable[[], None]) -> None:
        self.workspace, self.kkt, self._poll = workspace, kkt, poll
        self.tally = Tally(len(workspace.x))
        self.sweep, self.path = Sweep(workspace, self.tally), Path(workspace, self.tally)
        self.face = Face(workspace, kkt)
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
        """Step until no urge is above ``tolerance``, or ``tally.unbounded``, or nothing helps.

        The workspace must hold the model's prices.
        """
        workspace, tally = self.workspace, self.tally
        last_move = UNLIMITED if most_moves is None else tally.moves + most_moves
        tally._bind(unbounded=False)
        for _ in range(3):
            with self._ties_broken():
                self._minimize(tolerance, last_move)
                if self._unperturbed is None:
                    return
            before = workspace.x.copy()
            self.restore_feasibility(np.inf)
            workspace.hessian.add_transposed(workspace.x - before, 1.0, workspace.gradient)
            workspace.price_model()
            if tally.unbounded:
                return

    def _minimize(self, tolerance: float, last_move: int) -> None:
        workspace, tally, schedule = self.workspace, self.tally, _Schedule(self.tally.work)
        noise, last_step = 2e-3 * workspace.blur(workspace.x), tally.steps + self._most_steps()
        least_residual, idle = np.inf, 0
        while idle <= IDLE_ROUNDS and tally.steps < last_step:
            if workspace.superbasic_residual > LARGEST_RATE and recondition(workspace):
                workspace.price_model()
            inside, on_bound = workspace.superbasic_residual, workspace.nonbasic_residual
            if (residual := max(inside, on_bound)) <= tolerance:
                return
            pivots, gain = tally.steps - tally.moves, tally.gain
            is_due = tally.work >= schedule.newton_at or on_bound <= tolerance
            if last_move != UNLIMITED:  # with few steps to spend, take the one most needed
                is_due = inside > 0.5 * on_bound
            is_curved = workspace.hessian.nonzeros > 0 and inside > max(tolerance, 1e-3 * on_bound)
            if is_curved and is_due and idle % 2 == 0:
                self._newton(schedule, 0.3 * tolerance / inside, last_move)
            else:
                everything = not schedule.has_factor or idle > 0 or last_move != UNLIMITED
                arrays = workspace.gradient, workspace.lower, workspace.upper
                self.sweep.run(*arrays, tolerance, False, everything, last_move)
                schedule.is_repeat = idle > 0
            if tally.moves >= last_move or tally.unbounded:
                return
            helped = tally.gain - gain > noise or residual < 0.7 * least_residual
            idle = 0 if helped or tally.steps - tally.moves > pivots else idle + 1
            least_residual = min(least_residual, residual)
            self._after_round(idle)
            workspace.price_model()

    def _newton(self, schedule: _Schedule, accuracy: float, last_move: int) -> None:
        """Follow a truncated Newton direction over the superbasics."""
        workspace, face, superbasic = self.workspace, self.face, self.workspace.superbasics()
        natural, work, gradient = (
            self.natural_curvature(),
            self.tally.work,
            workspace.reduced[superbasic],
        )

        def multiply(v: Floats) -> Floats:
            self._poll()
            out = np.empty(len(v))
            self.path.reduced_product(superbasic, v, face.damping, out)
            return out

        if schedule.paths == 0:
            schedule.has_factor = self.kkt.load()
            face.forget()
        # While paths end on bounds, the face will change before an accurate step could pay.
        accuracy = min(max(accuracy, 1e-2 if schedule.hits else 1e-8), 0.1)
        if not (schedule.has_factor and face.follow(superbasic, natural)):
            face.damp(natural)
            precondition = self._by_diagonal(superbasic, natural)
            direction = truncated_newton(multiply, precondition, gradient, accuracy, 200)[0]
        elif face.is_exact and (schedule.hits or not schedule.is_repeat):
            direction = face.solve(superbasic, -gradient)
        else:
            precondition = partial(face.solve, superbasic)
            direction = truncated_newton(multiply, precondition, gradient, accuracy, 12)[0]
        is_usable = np.isfinite(direction).all()
        hits = self.path.follow(superbasic, direction, last_move) if is_usable else 0
        schedule.note_path(hits, work, self.tally.work)

    def natural_curvature(self) -> float:
        """A typical cost over a typical flow."""
        return max(100 * self.workspace.cost_floor, 1e-100) / self.workspace.flow_size

    def _by_diagonal(self, superbasic: Ints, natural: float) -> Callable[[Floats], Floats]:
        self.sweep.measure_curvature(superbasic)
        curvature = self.sweep.curvature[superbasic]
        curvature = np.where(curvature == -1.0, natural, np.abs(curvature))
        inverse = 1.0 / (curvature + 1e-6 * natural + self.face.damping[superbasic])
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
