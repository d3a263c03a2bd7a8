"""Primal-dual active-set steps, which take a barrier's iterate exactly onto its bounds.

Each step holds some variables on their bounds and is Newton's for the rest (Hintermüller, Ito and
Kunisch, 2002). It then holds those that have met a bound, and releases those whose reduced cost
has the wrong sign, so one factorisation of the KKT matrix stands for any number of pivots.
"""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.crossover import proven_optimum, with_own_prices
from nnclib.solvers._start.polish_steps import LEAST_STIFFNESS, MARGIN, ActiveSetSteps, Polished
from nnclib.solvers._start.walls import clear_of, find_walls

# An attempt ends after so many steps unless each halves the error, or after so many in a row
# without progress. A step makes progress if it halves the least error, or the changes of side.
MOST_STEPS, PATIENCE = 16, 3
# It has diverged once a row's residual is this many typical flows, and times the largest at first.
RUNAWAY = 2.0
# A way off a saddle is followed only while so few variables change sides at a step.
FEW_CHANGES = 12
# The first step gives the free variables the barrier's stiffness times one of these. The next is
# tried if an attempt leaves over this share of the first error, as when flat variables overshoot.
CAUTIONS, FAILED = (0.01, 1.0, 100.0), 1e-2
# If the dual error hardly falls and none changes sides, flat variables creep, and get only this.
STIFFNESS_IF_CREEPING = 1e-8
# After a step that cuts the error to this share, the same factors serve for the next. If the
# functions are the user's, that step must also be likely to be the last.
FAST = 1e-2
# The residual at which ASA stops, on a quadratic program.
EXACT = 1e-10
# With nonlinear rows its own prices are to prove the optimum, so this share of tol will do.
PROOF_MARGIN = 0.9
# A reduced cost within this share of the aim is no reason to put its variable on a bound.
NEGLIGIBLE = 0.3
# An error up to this many times the aim is near enough for the final check, or a few pivots.
NEARLY_POLISHED = 1e4


def polish(
    qp: ActiveSetQP,
    poll: Callable[[], None],
    prices: Floats,
    curvature_ratio: Floats,
    natural: Floats,
    cautions: tuple[float, ...],
    *,
    held_above: float = 1.0,
    leaves_saddles: bool = False,
) -> Polished:
    """The best point found from the QP's own, which has these prices and its Hessian loaded.

    ``curvature_ratio`` is each variable's stiffness over its ``natural`` curvature. Those whose
    ratio exceeds ``held_above`` are held at first, unless indifferent. A model that is not convex
    ends an attempt, unless it ``leaves_saddles``.
    """
    workspace, first, origin = qp.workspace, qp.point(), qp.workspace.x.copy()
    workspace.update_scales()
    best, waiting, singular = None, list(cautions), qp.functions.domain.singular
    while waiting:
        qp.move_to(origin)
        _linearize(qp, first)
        if best:
            _load_hessian(qp, first, prices)
        caution, was_singular, wall = waiting.pop(0), singular.any(), find_walls(qp)
        aim, floor = _aim(qp), qp.floors.cost_scales(first).attainable
        is_held = (curvature_ratio > held_above) & ~_is_indifferent(qp, prices, floor)
        steps = ActiveSetSteps(
            qp, prices, curvature_ratio, is_held, natural, caution, leaves_saddles, wall
        )
        with clear_of(qp, wall):
            steps.snap()
            first_error = steps.measure(aim, floor)
            best = best or steps.snapshot(np.inf, first)
            progress = _Progress(steps, first_error, best)
            _newton(qp, poll, steps, progress, floor)
        best = progress.best
        if best.error > 1.0 and singular.any() != was_singular:  # it has run into a wall
            waiting.insert(0, caution)
        elif best.error <= max(FAILED * first_error, 1.0):
            break
    assert best is not None
    return best


class _Progress:
    """Judges the steps of one attempt, and keeps the ``best`` point of all attempts."""

    def __init__(self, steps: ActiveSetSteps, error: float, best: Polished) -> None:
        self._steps, self.error, self.best, self._changes = steps, error, best, steps.changes
        self._least = min(best.error, error)
        self._runaway = RUNAWAY * max(steps.violation, steps.workspace.flow_size)
        self._count = self._idle = 0
        self.is_over = False

    def record(self, error: float, point: Point) -> None:
        """Note a step that left this error at this point."""
        steps, least = self._steps, self._least
        if steps.correction:
            least = np.inf  # the error grows on the way downhill
        is_lost = steps.violation > self._runaway or (
            steps.correction > 0.0 and steps.changes > FEW_CHANGES
        )
        has_gained = error < 0.5 * least or 2 * steps.changes < self._changes
        self._count, self._idle = self._count + 1, 0 if has_gained else self._idle + 1
        is_spent = self._count >= MOST_STEPS and not error < 0.5 * self.error
        self.is_over = error <= 1.0 or is_spent or is_lost or self._idle >= PATIENCE
        self.error, self._least, self._changes = error, min(least, error), steps.changes
        if error < least or error <= 1.0:
            self.best = steps.snapshot(error, point)


def _aim(qp: ActiveSetQP) -> float:
    if qp.functions.nonlinear:
        return PROOF_MARGIN * qp.tol
    return MARGIN * (qp.tol if qp.functions.quadratic is None else min(EXACT, qp.tol))


def _is_indifferent(qp: ActiveSetQP, prices: Floats, floor: Floats) -> Flags:
    """The variables that are optimal where they are, inside their bounds.

    To put them on one would only upset their rows.
    """
    workspace, own = qp.workspace, slice(qp.kkt.n_variables)
    workspace.basis.reduce_costs(workspace.gradient, prices, workspace.reduced)
    scale = np.maximum(np.abs(workspace.gradient[own]), floor[own])
    is_negligible = np.abs(workspace.reduced[own]) < NEGLIGIBLE * _aim(qp) * scale
    return is_negligible & workspace.is_inside()[own]


def _linearize(qp: ActiveSetQP, point: Point) -> None:
    if qp.functions.nonlinear and qp.linearized_at is not point:
        qp.load_rows(point, rescale=False)
    qp.workspace.set_gradient(point.gradient)


def _load_hessian(qp: ActiveSetQP, point: Point, prices: Floats) -> None:
    """A price of the wrong sign is soon to be 0, and would make a convex row concave meanwhile."""
    if (functions := qp.functions).has_callbacks:
        rows = (prices := prices.copy())[qp.workspace.basis.n_nodes :]
        rows[np.isinf(np.where(rows > 0.0, *functions.row_outline))] = 0.0
        qp.load_hessian(point, prices)


def _newton(
    qp: ActiveSetQP,
    poll: Callable[[], None],
    steps: ActiveSetSteps,
    progress: _Progress,
    floor: Floats,
) -> None:
    """Step until the attempt is over, a model is not convex, or a singularity shows."""
    error, is_stale, is_creeping = progress.error, True, False
    was_singular = (singular := qp.functions.domain.singular).any()
    while True:
        poll()
        if is_stale:
            steps.sharpen(STIFFNESS_IF_CREEPING if is_creeping else LEAST_STIFFNESS)
            if not (qp.kkt.load() and steps.factorize(qp.kkt)):
                return
        assert qp.kkt.ldl is not None
        steps.take(qp.kkt.ldl)
        if not (point := qp.functions.at(qp.workspace.x)).is_finite:
            return
        _linearize(qp, point)
        earlier, error = error, steps.measure(_aim(qp), floor)
        if 0.5 * earlier < error <= min(steps.primal_error, NEARLY_POLISHED):
            # Rows among vanishing flows may never reach the aim, which is stricter than a proof.
            own = with_own_prices(qp, steps.snapshot(error, point))
            error = min(error, 1.0) if proven_optimum(qp, own) else error
        progress.record(error, point)
        if progress.is_over or singular.any() != was_singular:
            return
        is_slow, is_short = error > FAST * earlier, qp.functions.has_callbacks and FAST * error > 1
        is_creeping |= is_slow and steps.primal_error < error
        is_creeping &= not steps.changes
        if is_stale := bool(steps.changes or is_slow or is_short or steps.correction):
            _load_hessian(qp, point, steps.prices)
