"""Primal-dual active-set steps, which take a barrier's iterate exactly onto its bounds.

Each step holds some variables on their bounds and is Newton's for the rest (Hintermüller, Ito and
Kunisch, 2002). It then holds those that have met a bound, and releases those whose reduced cost
has the wrong sign, so one factorisation of the KKT matrix stands for any number of pivots.

At a degenerate solution that matrix is singular. So a held variable is only stiff, and a free one
keeps a little stiffness, as under the barrier. The point and the prices then change least, and
stay near the middle of their optimal sets, where no sign is in doubt.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseLDL, largest_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.kkt_matrix import FROZEN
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
# After a step that cuts the error to this share, the same factors serve for the next.
FAST = 1e-2
# It aims at this share of the bound tolerance, and of the residual at which ASA or PLA will stop.
MARGIN = 0.1
# That residual, for a quadratic program.
EXACT = 1e-10


class Polished(NamedTuple):
    """All the variables, the point as the functions see it, and the reduced costs there."""

    error: float  # over the aim, so that 1 or less is a solution
    x: Floats
    point: Point
    reduced: Floats


def polish(
    qp: ActiveSetQP,
    poll: Callable[[], None],
    prices: Floats,
    curvature_ratio: Floats,
    natural: Floats,
) -> Polished:
    """The best point found from the QP's own, which is inside its bounds and has these prices.

    ``curvature_ratio`` is the barrier's curvature on each variable, over its ``natural`` one.
    """
    workspace, interior, inside = qp.workspace, qp.point(), qp.workspace.x.copy()
    workspace.update_scales()
    best = None
    for caution in CAUTIONS:
        qp.move_to(inside)
        steps = _Steps(workspace, prices, curvature_ratio, natural, caution)
        best = best or Polished(np.inf, workspace.x.copy(), interior, np.zeros(len(inside)))
        first_error, last_gain, changes = np.inf, 0, 0
        for step, (error, point) in enumerate(_newton(qp, poll, steps)):
            first_error = first_error if step else error
            if step == 0 or error < 0.5 * best.error or 2 * steps.changes < changes:
                last_gain = step
            if error < best.error:
                best = Polished(error, workspace.x.copy(), point, workspace.reduced.copy())
            if error <= 1.0 or step == MOST_STEPS or step >= last_gain + PATIENCE:
                break
            changes = steps.changes
        if best.error <= max(FAILED * first_error, 1.0):
            break
    assert best is not None
    return best


def _newton(
    qp: ActiveSetQP, poll: Callable[[], None], steps: "_Steps"
) -> Iterator[tuple[float, Point]]:
    """The error and the point before each step, while functions are finite and models convex."""
    workspace, functions = qp.workspace, qp.functions
    is_exact = functions.quadratic is not None and not functions.nonlinear
    aim, error = MARGIN * (min(EXACT, qp.tol) if is_exact else qp.tol), np.inf
    for step in itertools.count():
        poll()
        if not (point := functions.at(workspace.x)).is_finite:
            return
        if functions.nonlinear:
            qp.load_rows(point, rescale=False)
        workspace.set_gradient(point.gradient)
        if step == 0:
            floor = qp.floors.cost_scales(point).attainable
        earlier, error = error, steps.measure(aim, floor)
        yield error, point
        if step == 0 or steps.changes or error > FAST * earlier:
            if functions.has_callbacks and (step or steps.is_retry):
                weights = -steps.prices[workspace.basis.n_nodes :] * workspace.row_scale
                terms = functions.objective_hessian(point.x)
                workspace.set_hessian(terms + functions.row_hessians(point.x, weights))
            steps.sharpen()
            if not (qp.kkt.load() and qp.kkt.factorize(steps.diagonal, steps.natural, 0.0)):
                return
        assert qp.kkt.ldl is not None
        steps.take(qp.kkt.ldl)


class _Steps(Block):
    """Moves the workspace's ``x``. ``changes`` counts the variables newly held or released."""

    workspace: Workspace
    prices: Floats
    diagonal: Floats
    changes: int
    is_retry: bool  # so the barrier's Hessian is gone
    _is_held: Flags
    _stiffness: Floats
    natural: Floats
    _step: Floats

    def __init__(
        self, workspace: Workspace, prices: Floats, ratio: Floats, natural: Floats, caution: float
    ) -> None:
        self._bind(
            workspace=workspace,
            prices=prices.copy(),
            diagonal=np.empty(len(ratio)),
            _is_held=ratio > 1.0,
            is_retry=caution != CAUTIONS[0],
            _stiffness=np.where(ratio > 1.0, ratio, SHARPENING * caution * ratio),
            natural=natural,
            _step=np.empty(len(ratio) + len(prices)),
        )
        self._snap()

    @kernel
    def _snap(self) -> None:
        x, lower, upper = self.workspace.x, self.workspace.lower, self.workspace.upper
        for j in range(len(self._is_held)):
            if self._is_held[j]:
                x[j] = lower[j] if x[j] - lower[j] < upper[j] - x[j] else upper[j]

    @kernel
    def measure(self, aim: float, floor: Floats) -> float:
        """The KKT error over its aim. This releases variables, and sets Newton's right side."""
        workspace, step, count = self.workspace, self._step, len(self._is_held)
        x, reduced, residual = workspace.x, workspace.reduced, step[count:]
        workspace.basis.multiply(x, residual)
        for row in range(len(residual)):
            residual[row] = workspace.rhs[row] - residual[row]
        workspace.basis.reduce_costs(workspace.gradient, self.prices, reduced)
        error = largest_magnitude(residual) / (MARGIN * workspace.tolerance)
        for j in range(count):
            if x[j] > workspace.lower[j] if reduced[j] > 0.0 else x[j] < workspace.upper[j]:
                excess = abs(reduced[j]) / (aim * max(abs(workspace.gradient[j]), floor[j]))
                error = max(error, excess)
                if excess > 1.0 and self._is_held[j]:
                    self._change(j)
            step[j] = 0.0 if self._is_held[j] else -reduced[j]
        return error

    @kernel
    def _change(self, j: int) -> None:
        self._is_held[j], self._stiffness[j] = not self._is_held[j], 1.0
        self.changes += 1

    @kernel
    def sharpen(self) -> None:
        """Move the held and the free further apart, and set the ``diagonal`` to factor with."""
        lower, upper, self.changes = self.workspace.lower, self.workspace.upper, 0
        for j in range(len(self._is_held)):
            stiffness = self._stiffness[j] * (SHARPENING if self._is_held[j] else 1.0 / SHARPENING)
            self._stiffness[j] = stiffness = min(max(stiffness, LEAST_STIFFNESS), MOST_STIFFNESS)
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
