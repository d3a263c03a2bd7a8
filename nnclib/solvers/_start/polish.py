"""Primal-dual active-set steps, which take a barrier's iterate exactly onto its bounds.

Each step holds some variables on their bounds and is Newton's for the rest (Hintermüller, Ito and
Kunisch, 2002). It then holds those that have met a bound, and releases those whose reduced cost
has the wrong sign, so one factorisation of the KKT matrix stands for any number of pivots.

At a degenerate solution that matrix is singular. So a held variable is only stiff, and a free one
keeps a little stiffness, as under the barrier. The point and the prices then change least, and
stay near the middle of their optimal sets, where no sign is in doubt.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseLDL, largest_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.residuals import POLISH
from nnclib.solvers._qp.kkt_matrix import CORRECTION_GROWTH, FROZEN, FULLY_CONVEX, KKTSystem
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._qp.workspace import Workspace

# An attempt ends after so many steps, or after so many in a row without progress. A step makes
# progress if it halves the least error, or the number of variables that change sides.
MOST_STEPS, PATIENCE = 16, 3
# The first step gives the free variables the barrier's stiffness times one of these. The next is
# tried if an attempt leaves over this share of the first error, as when flat variables overshoot.
CAUTIONS, FAILED = (0.01, 1.0, 100.0), 1e-2
# Each factorisation makes held variables this much stiffer and free ones this much softer,
SHARPENING = 100.0
# within these multiples of their natural curvature.
LEAST_STIFFNESS, MOST_STIFFNESS = 1e-6, 1e12
# If the dual error hardly falls and none changes sides, flat variables creep, and get only this.
STIFFNESS_IF_CREEPING = 1e-8
# A variable that has just met a bound starts at this multiple, or its rows would lag for two steps.
NEWLY_HELD = 1e4
# A way off a saddle is the quicker the less the inertia is corrected. This is the least tried.
LEAST_CORRECTION = 0.01
# After a step that cuts the error to this share, the same factors serve for the next. If the
# functions are the user's, that step must also be likely to be the last.
FAST = 1e-2
# It aims at this share of the bound tolerance, and of the residual at which ASA or PLA will stop.
MARGIN = 0.1
# That residual, for a quadratic program.
EXACT = 1e-10
# With nonlinear rows its own prices are to prove the optimum, so these shares of it will do.
ROW_MARGIN, PROOF_MARGIN = 0.5, 0.9


class Polished(NamedTuple):
    """All the variables, the point as the functions see it, and its prices and reduced costs."""

    error: float  # over the aim, so that 1 or less is a solution
    x: Floats
    point: Point
    prices: Floats
    reduced: Floats
    stiffness: Floats  # over the natural curvature, with which the model was last found convex,
    model_error: float  # and the error where that model was made


def polish(
    qp: ActiveSetQP,
    poll: Callable[[], None],
    prices: Floats,
    curvature_ratio: Floats,
    natural: Floats,
    cautions: tuple[float, ...],
    *,
    leaves_saddles: bool = False,
) -> Polished:
    """The best point found from the QP's own, which has these prices and its Hessian loaded.

    ``curvature_ratio`` is each variable's stiffness over its ``natural`` curvature. Those above 1
    are held at first. A model that is not convex ends an attempt, unless it ``leaves_saddles``.
    """
    workspace, first, origin = qp.workspace, qp.point(), qp.workspace.x.copy()
    workspace.update_scales()
    best = None
    for attempt, caution in enumerate(cautions):
        qp.move_to(origin)
        _linearize(qp, first)
        steps = _Steps(qp, prices, curvature_ratio, natural, caution, leaves_saddles)
        if attempt:
            _load_hessian(qp, first, prices)
        steps.snap()
        aim, floor = _aim(qp), qp.floors.cost_scales(first).attainable
        first_error, last_gain, changes = steps.measure(aim, floor), 0, steps.changes
        best = best or steps.snapshot(np.inf, first)
        least = min(best.error, first_error)
        for step, (error, point) in enumerate(_newton(qp, poll, steps, first_error, floor), 1):
            least = np.inf if steps.correction else least  # the error grows on the way downhill
            if error < 0.5 * least or 2 * steps.changes < changes:
                last_gain = step
            if error < least or error <= 1.0:
                best = steps.snapshot(least := error, point)
            if error <= 1.0 or step == MOST_STEPS or step >= last_gain + PATIENCE:
                break
            changes = steps.changes
        if best.error <= max(FAILED * first_error, 1.0):
            break
    assert best is not None
    return best


def _aim(qp: ActiveSetQP) -> float:
    if qp.functions.nonlinear:
        return PROOF_MARGIN * qp.tol
    return MARGIN * (qp.tol if qp.functions.quadratic is None else min(EXACT, qp.tol))


def _linearize(qp: ActiveSetQP, point: Point) -> None:
    if qp.functions.nonlinear and qp.linearized_at is not point:
        qp.load_rows(point, rescale=False)
    qp.workspace.set_gradient(point.gradient)


def _load_hessian(qp: ActiveSetQP, point: Point, prices: Floats) -> None:
    if qp.functions.has_callbacks:
        qp.load_hessian(point, prices)


def _newton(
    qp: ActiveSetQP, poll: Callable[[], None], steps: "_Steps", error: float, floor: Floats
) -> Iterator[tuple[float, Point]]:
    """The error and the point after each step, while functions are finite and models convex."""
    is_stale, is_creeping = True, False
    while True:
        poll()
        if is_stale:
            steps.sharpen(error, STIFFNESS_IF_CREEPING if is_creeping else LEAST_STIFFNESS)
            if not (qp.kkt.load() and steps.factorize(qp.kkt)):
                return
        assert qp.kkt.ldl is not None
        steps.take(qp.kkt.ldl)
        if not (point := qp.functions.at(qp.workspace.x)).is_finite:
            return
        _linearize(qp, point)
        earlier, error = error, steps.measure(_aim(qp), floor)
        yield error, point
        is_slow, is_short = error > FAST * earlier, qp.functions.has_callbacks and FAST * error > 1
        is_creeping = is_slow and not steps.changes and steps.primal_error < error
        if is_stale := bool(steps.changes or is_slow or is_short or steps.correction):
            _load_hessian(qp, point, steps.prices)


class _Steps(Block):
    """Moves the workspace's ``x``. ``changes`` counts the variables newly held or released."""

    workspace: Workspace
    prices: Floats
    diagonal: Floats
    changes: int
    primal_error: float
    correction: float  # of the inertia, in the last factor
    _leaves_saddles: bool
    _is_nonlinear: Flags
    _row_aim: float
    _model_error: float
    _is_held: Flags
    _stiffness: Floats
    natural: Floats
    _step: Floats

    def __init__(
        self,
        qp: ActiveSetQP,
        prices: Floats,
        ratio: Floats,
        natural: Floats,
        caution: float,
        leaves_saddles: bool,
    ) -> None:
        self._bind(
            workspace=qp.workspace,
            prices=prices.copy(),
            diagonal=np.full(len(ratio), np.inf),
            _is_held=ratio > 1.0,
            _is_nonlinear=qp.functions.is_nonlinear,
            _row_aim=ROW_MARGIN * POLISH * qp.tol,
            _stiffness=np.where(ratio > 1.0, ratio, SHARPENING * caution * ratio),
            natural=natural,
            _leaves_saddles=leaves_saddles,
            _step=np.empty(len(ratio) + len(prices)),
        )

    def factorize(self, kkt: KKTSystem) -> bool:
        """Factor the model. False unless it is convex, or may be made so by a mild correction."""
        if not self._leaves_saddles:
            return kkt.factorize(self.diagonal, self.natural, 0.0)
        first = self.correction / CORRECTION_GROWTH * (self.correction > LEAST_CORRECTION)
        self._bind(correction=kkt.convexify(self.diagonal, self.natural, first, LEAST_CORRECTION))
        return self.correction < FULLY_CONVEX

    def snapshot(self, error: float, point: Point) -> Polished:
        """Copies of what ``measure`` has just seen."""
        x, reduced = self.workspace.x, self.workspace.reduced
        model = self.diagonal / self.natural, np.inf if self.correction else self._model_error
        return Polished(error, x.copy(), point, self.prices.copy(), reduced.copy(), *model)

    @kernel
    def snap(self) -> None:
        """Put the held variables on their bounds. The model's gradient follows."""
        workspace, hessian = self.workspace, self.workspace.hessian
        x, lower, upper = workspace.x, workspace.lower, workspace.upper
        for j in range(len(self._is_held)):
            if self._is_held[j]:
                bound = lower[j] if x[j] - lower[j] < upper[j] - x[j] else upper[j]
                for at in range(hessian.start[j], hessian.start[j + 1]):
                    workspace.gradient[hessian.index[at]] += hessian.value[at] * (bound - x[j])
                x[j] = bound

    @kernel
    def measure(self, aim: float, floor: Floats) -> float:
        """The KKT error over its aim. This releases variables, and sets Newton's right side."""
        workspace, step, count = self.workspace, self._step, len(self._is_held)
        x, reduced, residual = workspace.x, workspace.reduced, step[count:]
        workspace.basis.multiply(x, residual)
        for row in range(len(residual)):
            residual[row] = workspace.rhs[row] - residual[row]
        workspace.basis.reduce_costs(workspace.gradient, self.prices, reduced)
        error = self.primal_error = self._primal_error(residual)
        for j in range(count):
            if x[j] > workspace.lower[j] if reduced[j] > 0.0 else x[j] < workspace.upper[j]:
                excess = abs(reduced[j]) / (aim * max(abs(workspace.gradient[j]), floor[j]))
                error = max(error, excess)
                if excess > 1.0 and self._is_held[j]:
                    self._change(j)
            step[j] = 0.0 if self._is_held[j] else -reduced[j]
        return error

    @kernel
    def _primal_error(self, residual: Floats) -> float:
        """Linear rows must hold to the bound tolerance, and others to a share of their terms."""
        x, rows, n_nodes = self.workspace.x, self.workspace.basis.rows, self.workspace.basis.n_nodes
        least = MARGIN * self.workspace.tolerance
        error = largest_magnitude(residual[:n_nodes]) / least
        for row in range(rows.n_rows):
            terms = 0.0
            for at in range(rows.start[row], (rows.start[row + 1] - 1) * self._is_nonlinear[row]):
                terms += abs(rows.value[at] * x[rows.index[at]])
            error = max(error, abs(residual[n_nodes + row]) / max(least, self._row_aim * terms))
        return error

    @kernel
    def _change(self, j: int) -> None:
        self._is_held[j] = not self._is_held[j]
        self._stiffness[j] = NEWLY_HELD if self._is_held[j] else 1.0
        self.changes += 1

    @kernel
    def sharpen(self, error: float, least: float) -> None:
        """Move the held and the free further apart, and set the ``diagonal`` to factor with."""
        lower, upper, self.changes = self.workspace.lower, self.workspace.upper, 0
        self._model_error = error
        for j in range(len(self._is_held)):
            stiffness = self._stiffness[j] * (SHARPENING if self._is_held[j] else 1.0 / SHARPENING)
            self._stiffness[j] = stiffness = min(max(stiffness, least), MOST_STIFFNESS)
            self.diagonal[j] = (stiffness if lower[j] < upper[j] else FROZEN) * self.natural[j]

    @kernel
    def take(self, ldl: SparseLDL) -> None:
        """Take Newton's step, and hold each variable that it would carry past a bound."""
        x, lower, upper = self.workspace.x, self.workspace.lower, self.workspace.upper
        step, count = self._step, len(self._is_held)
        ldl.solve(step)
        if not largest_magnitude(step) < np.inf:
            return
        for row in range(len(self.prices)):
            self.prices[row] -= step[count + row]
        for j in range(count):
            if not self._is_held[j]:
                x[j] = min(max(x[j] + step[j], lower[j]), upper[j])
                if x[j] == lower[j] or x[j] == upper[j]:
                    self._change(j)
