"""Active-set steps on the workspace's quadratic model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib.linalg import truncated_newton
from nnclib.network import DegeneracyGuard, PhaseOne, SimplexSteps, Tally
from nnclib.solvers._qp.conditioning import LARGEST_RATE, recondition
from nnclib.solvers._qp.kkt_matrix import KKTSystem
from nnclib.solvers._qp.projected_search import ProjectedSearch
from nnclib.solvers._qp.reduced_hessian import SOLVES_PER_FACTOR, ReducedHessianFactor
from nnclib.solvers._qp.reduced_product import ReducedProduct
from nnclib.solvers._qp.workspace import Workspace

# Rounds that neither gain nor lower the residual, after which rounding is taken to have won.
IDLE_ROUNDS = 6
# Past this many Newton paths on one model, or after one that met few bounds, variables are freed
# only at the minimum of a face. One cannot then zigzag on and off its bound.
INTERLEAVED_PATHS = 8
UNLIMITED = 1 << 62
# Taking a perturbation of the bounds back can spoil the minimum, so there are this many attempts.
ATTEMPTS = 3
# A round helps if it gains this share of the objective's noise, or cuts the residual to the second.
NOISE_SHARE, PROGRESS = 2e-3, 0.7
# A Newton path is worth its cost once the superbasics have this share of the nonbasics' residual.
NEWTON_SHARE = 1e-3
# It aims at this share of the tolerance, but solves its equations to no more than the second.
MARGIN, LOOSEST_FORCING = 0.3, 0.1
# Nor to less than these: while paths end on bounds, and once they do not.
CHANGING_FORCING, SETTLED_FORCING = 1e-2, 1e-8
# The most conjugate gradients with a diagonal preconditioner, and with a factor.
DIAGONAL_ITERATIONS, FACTOR_ITERATIONS = 200, 12
# That diagonal is at least this share of the natural curvature.
LEAST_CURVATURE = 1e-6
# A model that is not exact is left once so many rounds have added under this share to its decrease
# (Moré and Toraldo, 1991). A new model is then worth more than the rest of this one.
WINDOW, DWINDLED = 8, 1e-2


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


class ActiveSetLoop:
    """Alternates sweeps of simplex steps, which free variables, with Newton paths."""

    def __init__(self, workspace: Workspace, kkt: KKTSystem, poll: Callable[[], None]) -> None:
        self.workspace, self.kkt, self._poll = workspace, kkt, poll
        workspace.basis.working.watch(poll)
        self.tally = Tally(len(workspace.x))
        self.steps, self.path = (
            SimplexSteps(workspace, self.tally),
            ProjectedSearch(workspace, self.tally),
        )
        self.face = ReducedHessianFactor(workspace, kkt)
        self._guard = DegeneracyGuard(self.steps, poll)
        self.phase_one = PhaseOne(self._guard)

    def minimize(
        self, tolerance: float, most_moves: int | None = None, *, is_exact: bool = True
    ) -> None:
        """Step until no dual infeasibility is above ``tolerance``, a ray shows, or nothing helps.

        The workspace must hold the model's prices.
        """
        workspace, tally = self.workspace, self.tally
        last_move = UNLIMITED if most_moves is None else tally.nondegenerate_iterations + most_moves
        tally.forget_ray()
        for _ in range(ATTEMPTS):
            with self._guard.ties_broken():
                self._minimize(tolerance, last_move, is_exact)
                if not self._guard.is_perturbed:
                    return
            before = workspace.x.copy()
            self.phase_one.restore_feasibility(np.inf)
            workspace.hessian.add_transposed(workspace.x - before, 1.0, workspace.gradient)
            workspace.price_model()
            if tally.unbounded:
                return

    def _minimize(self, tolerance: float, last_move: int, is_exact: bool) -> None:
        workspace, tally, schedule = self.workspace, self.tally, _Schedule(self.tally.work)
        noise, last_step = (
            NOISE_SHARE * workspace.objective_noise(workspace.x),
            tally.iterations + self._guard.most_steps,
        )
        least_residual, idle, decreases = np.inf, 0, [tally.model_decrease]
        while idle <= IDLE_ROUNDS and tally.iterations < last_step:
            if workspace.superbasic_residual > LARGEST_RATE and recondition(workspace, self._poll):
                workspace.price_model()
            inside, on_bound = workspace.superbasic_residual, workspace.nonbasic_residual
            if (residual := max(inside, on_bound)) <= tolerance:
                return
            pivots, gain = tally.iterations - tally.nondegenerate_iterations, tally.model_decrease
            is_due = tally.work >= schedule.newton_at or on_bound <= tolerance
            if last_move != UNLIMITED:  # with few steps to spend, take the one most needed
                is_due = inside > 0.5 * on_bound
            is_curved = workspace.hessian.nonzeros > 0 and inside > max(
                tolerance, NEWTON_SHARE * on_bound
            )
            if is_curved and is_due and idle % 2 == 0:
                self._newton(schedule, MARGIN * tolerance / inside, last_move)
            else:
                everything = not schedule.has_factor or idle > 0 or last_move != UNLIMITED
                moves_left = last_move - tally.nondegenerate_iterations
                self.steps.sweep(workspace.gradient, tolerance, everything, moves_left)
                schedule.is_repeat = idle > 0
            if tally.nondegenerate_iterations >= last_move or tally.unbounded:
                return
            decreases.append(tally.model_decrease)
            if not is_exact and _has_dwindled(decreases):
                return
            helped = tally.model_decrease - gain > noise or residual < PROGRESS * least_residual
            idle = (
                0
                if helped or tally.iterations - tally.nondegenerate_iterations > pivots
                else idle + 1
            )
            least_residual = min(least_residual, residual)
            self._guard.after_round(idle)
            workspace.price_model()

    def _newton(self, schedule: _Schedule, accuracy: float, last_move: int) -> None:
        """Follow a truncated Newton direction over the superbasics."""
        workspace, face, superbasic = self.workspace, self.face, self.workspace.superbasics()
        natural, work, gradient = (
            workspace.curvature_scale(),
            self.tally.work,
            workspace.reduced[superbasic],
        )
        multiply = ReducedProduct(
            workspace, self.tally, self._poll, superbasic, face.regularization
        )
        if schedule.paths == 0:
            schedule.has_factor = self.kkt.load()
            face.forget()
        elif schedule.is_repeat:
            face.relax()
        # While paths end on bounds, the face will change before an accurate step could pay.
        tightest = CHANGING_FORCING if schedule.hits else SETTLED_FORCING
        accuracy = min(max(accuracy, tightest), LOOSEST_FORCING)
        if not (schedule.has_factor and face.follow(superbasic, natural)):
            face.regularize(natural)
            multiply.write_out()
            precondition = self._by_diagonal(superbasic, natural)
            direction = truncated_newton(
                multiply, precondition, gradient, accuracy, DIAGONAL_ITERATIONS
            )[0]
        elif face.is_exact and (schedule.hits or not schedule.is_repeat):
            direction = face.solve(superbasic, -gradient)
        else:
            precondition = partial(face.solve, superbasic)
            direction = truncated_newton(
                multiply, precondition, gradient, accuracy, FACTOR_ITERATIONS
            )[0]
        is_usable = np.isfinite(direction).all()
        hits = self.path.follow(superbasic, direction, last_move) if is_usable else 0
        schedule.note_path(hits, work, self.tally.work)

    def _by_diagonal(self, superbasic: Ints, natural: Floats) -> Callable[[Floats], Floats]:
        self.steps.measure_curvature(superbasic)
        curvature, natural = self.steps.curvature[superbasic], natural[superbasic]
        curvature = np.where(curvature == -1.0, natural, np.abs(curvature))
        inverse = 1.0 / (
            curvature + LEAST_CURVATURE * natural + self.face.regularization[superbasic]
        )
        return lambda residual: inverse * residual


def _has_dwindled(decreases: list[float]) -> bool:
    """Whether the last rounds added little, given the running total after each."""
    if len(decreases) <= 2 * WINDOW:
        return False
    return decreases[-1] - decreases[-1 - WINDOW] < DWINDLED * (decreases[-1] - decreases[0])
