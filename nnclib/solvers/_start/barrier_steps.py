"""Primal-dual barrier steps on the workspace's quadratic model (Mehrotra, 1992)."""

import numpy as np

from nnclib._checks import Flags, Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib.linalg import SparseLDL
from nnclib.solvers._qp.kkt_matrix import FROZEN
from nnclib.solvers._qp.workspace import Workspace

# A step goes at most this share of the way to the nearest bound.
TO_BOUNDARY = 0.995
# Each centrality corrector costs one solve. More than this save no time.
CORRECTORS = 2


@inline_kernel
def _pull(product: float, target: float) -> float:
    """The change that brings a product within a factor of 10 of the target, if it is modest."""
    return max(min(max(product, 0.1 * target), 10 * target) - product, -10 * target)


class Barrier(Block):
    """The duals of the bounds, and the steps that move them with the workspace's x and prices.

    ``size`` is each variable's range, and ``energy`` a typical cost times a typical range: in
    these units every error below is a pure number. An absent bound has a dual of 0.
    """

    workspace: Workspace
    size: Floats
    natural: Floats
    diagonal: Floats
    energy: float
    mu: float
    primal_error: float
    dual_error: float
    primal_step: float
    dual_step: float
    _n_bounds: int
    _is_free: Flags
    _lower_dual: Floats
    _upper_dual: Floats
    _lower_change: Floats
    _upper_change: Floats
    _lower_inverse: Floats
    _upper_inverse: Floats
    _lower_extra: Floats
    _upper_extra: Floats
    _residual: Floats
    _step: Floats
    _extra: Floats

    def __init__(self, workspace: Workspace) -> None:
        n_variables, n_rows = workspace.basis.tree.n_arcs, len(workspace.rhs)
        names = [name for name, (_, hint) in self._fields.items() if hint is Floats]
        self._bind(workspace=workspace, **{name: np.zeros(n_variables) for name in names[:-3]})
        self._bind(
            _is_free=np.zeros(n_variables, bool),
            _residual=np.zeros(n_rows),
            _step=np.zeros(n_variables + n_rows),
            _extra=np.zeros(n_variables + n_rows),
        )

    @inline_kernel
    def gap(self) -> float:
        """The sum of the products: on a convex problem, what the objective has still to fall."""
        return self._n_bounds * self.energy * self.mu

    @kernel
    def center(self, first: int, last: int, reach: float, margin: float) -> None:
        """Move these variables ``margin`` of their range inside. A range is at most ``reach``."""
        x, lower, upper = self.workspace.x, self.workspace.lower, self.workspace.upper
        for j in range(first, last):
            room = upper[j] - lower[j]
            self.size[j] = min(room if room > 0.0 else np.inf, max(reach, abs(x[j])))
            inset = margin * min(room, self.size[j])
            x[j] = min(max(x[j], lower[j] + inset), upper[j] - inset)

    @kernel
    def start(self, energy: float, mu: float) -> None:
        """Give each bound the dual that makes its product with the gap ``energy``."""
        x, lower, upper = self.workspace.x, self.workspace.lower, self.workspace.upper
        self.energy = energy
        for j in range(len(self.size)):
            self.natural[j] = energy / self.size[j] ** 2
            self._is_free[j] = lower[j] < x[j] < upper[j]
            if self._is_free[j]:
                self._lower_dual[j] = mu * energy / (x[j] - lower[j])
                self._upper_dual[j] = mu * energy / (upper[j] - x[j])
                self._n_bounds += int(lower[j] > -np.inf) + int(upper[j] < np.inf)

    @kernel
    def measure(self) -> None:
        """Compute the residuals, the mean product ``mu`` and the barrier's ``diagonal``."""
        workspace, total = self.workspace, 0.0
        x, lower, upper = workspace.x, workspace.lower, workspace.upper
        workspace.basis.multiply(x, self._residual)
        workspace.basis.reduce_costs(workspace.gradient, workspace.prices, workspace.reduced)
        primal = dual = 0.0
        for row in range(len(self._residual)):
            self._residual[row] = workspace.rhs[row] - self._residual[row]
            primal = max(primal, abs(self._residual[row]))
        for j in range(len(self.size)):
            below, above = self._lower_dual[j], self._upper_dual[j]
            self._lower_inverse[j] = 1.0 / (x[j] - lower[j]) if below else 0.0
            self._upper_inverse[j] = 1.0 / (upper[j] - x[j]) if above else 0.0
            self.diagonal[j] = below * self._lower_inverse[j] + above * self._upper_inverse[j]
            total += below * (x[j] - lower[j]) if below else 0.0
            total += above * (upper[j] - x[j]) if above else 0.0
            if not self._is_free[j]:
                self.diagonal[j] = FROZEN * self.natural[j]
                self._lower_inverse[j] = self._upper_inverse[j] = 0.0
            else:
                dual = max(dual, abs(workspace.reduced[j] - below + above) * self.size[j])
        self.primal_error, self.dual_error = primal / workspace.flow_size, dual / self.energy
        self.mu = total / max(self._n_bounds, 1) / self.energy

    @kernel
    def step(self, ldl: SparseLDL, least_mu: float) -> None:
        """Take a predictor-corrector step, aiming no lower than ``least_mu``."""
        workspace, n_variables = self.workspace, len(self.size)
        self._solve(ldl, 0.0, 0.0)
        predicted = 0.0
        for j in range(n_variables):
            move = self.primal_step * self._step[j]
            if self._lower_inverse[j]:
                dual = self._lower_dual[j] + self.dual_step * self._lower_change[j]
                predicted += dual * (workspace.x[j] + move - workspace.lower[j])
            if self._upper_inverse[j]:
                dual = self._upper_dual[j] + self.dual_step * self._upper_change[j]
                predicted += dual * (workspace.upper[j] - workspace.x[j] - move)
        share = min(predicted / max(self.gap(), 1e-300), 1.0)
        # After a short predictor step, its second-order term says little about the real one.
        trust = min(1.0, 4 * self.primal_step * self.dual_step)
        target = max(share**3 * self.mu, least_mu) * self.energy
        self._solve(ldl, target, trust)
        for _ in range(CORRECTORS):
            if min(self.primal_step, self.dual_step) > 0.8 or not self._recenter(ldl, target):
                break
        self._advance(1.0)

    @kernel
    def halve(self) -> None:
        """Take back half of the last step."""
        self._advance(-0.5)
        self.primal_step, self.dual_step = 0.5 * self.primal_step, 0.5 * self.dual_step

    @kernel
    def _advance(self, share: float) -> None:
        primal, dual = share * self.primal_step, share * self.dual_step
        for j in range(len(self.size)):
            if self._is_free[j]:
                self.workspace.x[j] += primal * self._step[j]
                self._lower_dual[j] += dual * self._lower_change[j]
                self._upper_dual[j] += dual * self._upper_change[j]
        for row in range(len(self._residual)):
            self.workspace.prices[row] -= dual * self._step[len(self.size) + row]

    @kernel
    def _recenter(self, ldl: SparseLDL, target: float) -> bool:
        """Gondzio's corrector: aim further, and pull the products that stray back toward target."""
        workspace, extra, step = self.workspace, self._extra, self._step
        below, above, before = (
            self._lower_extra,
            self._upper_extra,
            self.primal_step + self.dual_step,
        )
        primal, dual = min(1.5 * self.primal_step + 0.2, 1.0), min(1.5 * self.dual_step + 0.2, 1.0)
        for j in range(len(self.size)):
            below[j] = above[j] = 0.0
            x = workspace.x[j] + primal * step[j]
            if self._lower_inverse[j]:
                product = (x - workspace.lower[j]) * (
                    self._lower_dual[j] + dual * self._lower_change[j]
                )
                below[j] = _pull(product, target) * self._lower_inverse[j]
            if self._upper_inverse[j]:
                product = (workspace.upper[j] - x) * (
                    self._upper_dual[j] + dual * self._upper_change[j]
                )
                above[j] = _pull(product, target) * self._upper_inverse[j]
            extra[j] = below[j] - above[j]
        for row in range(len(self.size), len(extra)):
            extra[row] = 0.0
        ldl.solve(extra)
        for j in range(len(self.size)):
            below[j] -= self._lower_dual[j] * extra[j] * self._lower_inverse[j]
            above[j] += self._upper_dual[j] * extra[j] * self._upper_inverse[j]
        self._add_extra(1.0)
        if self.primal_step + self.dual_step > before + 0.02:
            return True
        self._add_extra(-1.0)
        return False

    @kernel
    def _add_extra(self, sign: float) -> None:
        for k in range(len(self._step)):
            self._step[k] += sign * self._extra[k]
        for j in range(len(self.size)):
            self._lower_change[j] += sign * self._lower_extra[j]
            self._upper_change[j] += sign * self._upper_extra[j]
        self._limit_steps()

    @kernel
    def _solve(self, ldl: SparseLDL, target: float, correction: float) -> None:
        """Newton's step toward products of ``target``, and how far along it one may go."""
        step, n_variables = self._step, len(self.size)
        below, above = self._lower_change, self._upper_change
        for j in range(n_variables):
            below[j] = (target - correction * step[j] * below[j]) * self._lower_inverse[j]
            above[j] = (target + correction * step[j] * above[j]) * self._upper_inverse[j]
            step[j] = below[j] - above[j] - self.workspace.reduced[j]
        for row in range(len(self._residual)):
            step[n_variables + row] = self._residual[row]
        ldl.solve(step)
        for j in range(n_variables):
            below[j] -= self._lower_dual[j] * (1.0 + step[j] * self._lower_inverse[j])
            above[j] -= self._upper_dual[j] * (1.0 - step[j] * self._upper_inverse[j])
        self._limit_steps()

    @kernel
    def _limit_steps(self) -> None:
        step, below, above = self._step, self._lower_change, self._upper_change
        primal = dual = TO_BOUNDARY
        for j in range(len(self.size)):
            primal = max(
                primal, -step[j] * self._lower_inverse[j], step[j] * self._upper_inverse[j]
            )
            if -below[j] > dual * self._lower_dual[j]:
                dual = -below[j] / self._lower_dual[j]
            if -above[j] > dual * self._upper_dual[j]:
                dual = -above[j] / self._upper_dual[j]
        self.primal_step, self.dual_step = TO_BOUNDARY / primal, TO_BOUNDARY / dual
