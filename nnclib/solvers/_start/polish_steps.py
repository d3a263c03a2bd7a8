"""One step of the polish: which variables are held, how stiffly, and Newton's move for the rest.

At a degenerate solution the KKT matrix is singular. So a held variable is only stiff, and a free
one keeps a little stiffness, as under the barrier. The point and the prices then change least, and
stay near the middle of their optimal sets, where no sign is in doubt.
"""

from typing import NamedTuple

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import kernel
from nnclib.linalg import SparseLDL, largest_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.residuals import POLISH
from nnclib.solvers._qp.kkt_matrix import CORRECTION_GROWTH, FROZEN, KKTSystem
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._qp.workspace import Workspace

# Each factorisation makes held variables this much stiffer and free ones this much softer,
SHARPENING = 100.0
# down to this multiple of their natural curvature. A limit on the held would let a steep nonconvex
# coupling spoil the inertia.
LEAST_STIFFNESS = 1e-6
# A variable that has just met a bound starts at this multiple, or its rows would lag for two steps.
NEWLY_HELD = 1e4
# A way off a saddle is the quicker the less the inertia is corrected. This is the least tried.
LEAST_CORRECTION = 0.01
# Such a step has no natural length. It ends once a variable would pass its bound by this share
# of its size, as in Harris's ratio test, or else too many would be held at once.
OVERSHOOT = 0.1
# Along negative curvature it goes on to that bound, but no further than so many times its length.
LONGEST_DESCENT = 30.0
# A change is relative to the value, plus this share of a typical one.
LEAST_VALUE = 0.1
# The aim is this share of the bound tolerance, and of the residual at which ASA or PLA will stop.
MARGIN = 0.1
# A nonlinear row is aimed at this share of its own.
ROW_MARGIN = 0.5


class Polished(NamedTuple):
    """All the variables, the point as the functions see it, and its prices and reduced costs."""

    error: float  # over the aim, so that 1 or less is a solution
    x: Floats
    point: Point
    prices: Floats
    reduced: Floats
    stiffness: Floats  # over the natural curvature, with which the model was last found convex,
    drift: float  # and the largest relative change of a flow or a price since that model was made


class ActiveSetSteps(Block):
    """Moves the workspace's ``x``. ``changes`` counts the variables newly held or released."""

    workspace: Workspace
    prices: Floats
    diagonal: Floats
    changes: int
    primal_error: float
    violation: float  # the largest residual
    correction: float  # of the inertia, in the last factor
    _leaves_saddles: bool
    _was_blocked: bool
    _is_nonlinear: Flags
    _row_aim: float
    _drift: float
    _is_held: Flags
    _wall: Floats  # the singular bound that repels each variable, or NaN
    _stiffness: Floats
    natural: Floats
    _step: Floats

    def __init__(
        self,
        qp: ActiveSetQP,
        prices: Floats,
        ratio: Floats,
        is_held: Flags,
        natural: Floats,
        caution: float,
        leaves_saddles: bool,
        wall: Floats,
    ) -> None:
        ratio, is_held = np.where(np.isnan(wall), ratio, 0.0), is_held & np.isnan(wall)
        self._bind(
            workspace=qp.workspace,
            prices=prices.copy(),
            diagonal=np.full(len(ratio), np.inf),
            _is_held=is_held,
            _wall=wall,
            _is_nonlinear=qp.functions.is_nonlinear,
            _row_aim=ROW_MARGIN * POLISH * qp.tol,
            _stiffness=np.where(is_held, ratio, SHARPENING * caution * ratio),
            natural=natural,
            _leaves_saddles=leaves_saddles,
            _step=np.empty(len(ratio) + len(prices)),
        )

    def factorize(self, kkt: KKTSystem) -> bool:
        """Factor the model. False unless it is convex, or may be made so by a correction."""
        if not self._leaves_saddles:
            return kkt.factorize(self.diagonal, self.natural, 0.0)
        may_be_convex = self._was_blocked or self.correction <= LEAST_CORRECTION
        first = 0.0 if may_be_convex else self.correction / CORRECTION_GROWTH
        self._bind(correction=kkt.convexify(self.diagonal, self.natural, first, LEAST_CORRECTION))
        return kkt.ldl is not None and kkt.ldl.is_factored

    def snapshot(self, error: float, point: Point) -> Polished:
        """Copies of what ``measure`` has just seen."""
        x, reduced = self.workspace.x, self.workspace.reduced
        model = self.diagonal / self.natural, np.inf if self.correction else self._drift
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
        self.violation = largest_magnitude(residual)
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
    def sharpen(self, least: float) -> None:
        """Move the held and the free further apart, and set the ``diagonal`` to factor with."""
        lower, upper, self.changes = self.workspace.lower, self.workspace.upper, 0
        self._drift = 0.0
        for j in range(len(self._is_held)):
            stiffness = self._stiffness[j] * (SHARPENING if self._is_held[j] else 1.0 / SHARPENING)
            self._stiffness[j] = stiffness = min(max(stiffness, least), FROZEN)
            self.diagonal[j] = (stiffness if lower[j] < upper[j] else FROZEN) * self.natural[j]

    @kernel
    def take(self, ldl: SparseLDL) -> None:
        """Take Newton's step, and hold each variable that it would carry past a bound."""
        x, lower, upper = self.workspace.x, self.workspace.lower, self.workspace.upper
        step, count = self._step, len(self._is_held)
        ldl.solve(step)
        if not largest_magnitude(step) < np.inf:
            return
        longest = LONGEST_DESCENT if self.correction and self._curvature() < 0.0 else 1.0
        length = self._ratio_test(longest) if self.correction else 1.0
        self._was_blocked = length < longest
        self._drift += length * self._relative_step()
        for row in range(len(self.prices)):
            self.prices[row] -= length * step[count + row]
        for j in range(count):
            if not self._is_held[j]:
                move, gap = length * step[j], x[j] - self._wall[j]
                if move * gap < 0.0:  # in the gap's logarithm, where entropy's slope is straight
                    move = gap * np.expm1(move / gap)
                x[j] = min(max(x[j] + move, lower[j]), upper[j])
                if x[j] == lower[j] or x[j] == upper[j]:
                    self._change(j)

    @kernel
    def _relative_step(self) -> float:
        """The largest change that the step makes in a flow, or in the price of a nonlinear row."""
        workspace, basis, step, largest = self.workspace, self.workspace.basis, self._step, 0.0
        least = LEAST_VALUE * workspace.flow_size
        for j in range(basis.n_arcs):
            largest = max(largest, abs(step[j]) / (abs(workspace.x[j]) + least))
        for row in range(basis.n_rows):
            if self._is_nonlinear[row]:
                at = basis.n_nodes + row
                size = abs(self.prices[at]) + least * self.natural[basis.n_arcs + row]
                largest = max(largest, abs(step[len(self.natural) + at]) / size)
        return largest

    @kernel
    def _curvature(self) -> float:
        hessian, step, total = self.workspace.hessian, self._step, 0.0
        for j in range(len(self._is_held)):
            for at in range(hessian.start[j], hessian.start[j + 1]):
                total += step[j] * hessian.value[at] * step[hessian.index[at]]
        return total

    @kernel
    def _ratio_test(self, length: float) -> float:
        workspace, step = self.workspace, self._step
        x, lower, upper = workspace.x, workspace.lower, workspace.upper
        for j in range(len(self._is_held)):
            if step[j] and not self._is_held[j]:
                room = upper[j] - x[j] if step[j] > 0.0 else x[j] - lower[j]
                size = min(upper[j] - lower[j], workspace.flow_size)
                length = min(length, (room + OVERSHOOT * size) / abs(step[j]))
        return length
