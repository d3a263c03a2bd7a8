"""Stiffness for single variables, so that one wayward plant does not shorten the step of all."""

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.block import Block
from nnclib._jit.kernel import inline_kernel, kernel
from nnclib.solvers._start.barrier.iterate import BarrierIterate

# A row's caution grows by at most this factor at once, and to at most this many mean products.
CAUTION_GROWTH, MOST_CAUTION = 10.0, 1e5
# The share of it that is left after a step that the row has followed.
CAUTION_DECAY = 0.5
# The inertia correction draws the point to where this share of the last step would carry it.
MOMENTUM = 0.5


class Regularization(Block):
    """The ``diagonal`` to factor with, where Newton's model of the problem is not to be trusted.

    A variable is stiffened by the last change in its own curvature, by how far its rows stray
    from their linearisation, and by the pull of its reduced cost toward a bound.
    """

    iterate: BarrierIterate
    diagonal: Floats
    curvature: Floats  # the Hessian's diagonal at the last step
    row_caution: Floats
    _last_x: Floats
    _caution: Floats

    def __init__(self, iterate: BarrierIterate) -> None:
        names = "diagonal", "curvature", "_last_x", "_caution"
        self._bind(
            iterate=iterate,
            row_caution=np.zeros(iterate.workspace.basis.n_rows),
            **{name: np.zeros(len(iterate.x)) for name in names},
        )

    @property
    def state(self) -> tuple[Floats, ...]:
        """The arrays over the variables that one step leaves for the next."""
        return self.curvature, self._last_x, self._caution

    @kernel
    def stiffen(self) -> None:
        """Set the ``diagonal`` for the iterate as last measured, and the Hessian now loaded."""
        self.iterate.absorb_dual_errors()
        for j in range(len(self.diagonal)):
            earlier, self.curvature[j] = self.curvature[j], self._own_curvature(j)
            own = abs(self.curvature[j] - earlier) + self._caution[j]
            self.diagonal[j] = self.iterate.diagonal[j] + own

    @kernel
    def carry_on(self, correction: float, lack: Floats) -> None:
        """Set the iterate's ``drift``, for a factor with ``correction * lack`` on its diagonal.

        The worst place sets the correction for all, which slows a gentle slide from a saddle.
        Momentum makes up for that, as in the inertial proximal method (Alvarez and Attouch, 2001).
        """
        x, drift = self.iterate.x, self.iterate.drift
        for j in range(len(x)):
            drift[j] = MOMENTUM * correction * lack[j] * (x[j] - self._last_x[j])
            self._last_x[j] = x[j]

    @kernel
    def begin(self) -> None:
        """Keep the point and the Hessian's diagonal, from which the first changes are measured."""
        for j in range(len(self.curvature)):
            self.curvature[j], self._last_x[j] = self._own_curvature(j), self.iterate.x[j]

    @inline_kernel
    def _own_curvature(self, j: int) -> float:
        hessian, total = self.iterate.workspace.hessian, 0.0
        for at in range(hessian.start[j], hessian.start[j + 1]):
            total += hessian.value[at] * (hessian.index[at] == j)
        return total

    @kernel
    def follow_rows(self, length: float, allowed: float) -> None:
        """Give each row a trust region, by adding caution to its curved variables' diagonal.

        It grows if, judging by the trial, a whole step would miss the row's linearisation by
        more than is ``allowed``. A row whose price is near 0 has no other curvature to hold it.
        """
        iterate, caution = self.iterate, self._caution
        basis, hessian, mu = iterate.workspace.basis, iterate.workspace.hessian, iterate.mu
        for j in range(len(caution)):
            caution[j] = 0.0
        for own in range(basis.n_rows):
            row = basis.n_nodes + own
            missed = abs(iterate.trial_residual[row] - (1.0 - length) * iterate.residual[row])
            excess = missed * iterate.row_weight[row] / (allowed * length * length)
            weight = CAUTION_DECAY * self.row_caution[own]
            if excess > 1.0:
                weight = max(self.row_caution[own], mu) * min(np.sqrt(excess), CAUTION_GROWTH)
            self.row_caution[own] = weight = min(weight, MOST_CAUTION * mu)
            for at in range(basis.rows.start[own], basis.rows.start[own + 1] if weight else 0):
                j = basis.rows.index[at]
                if hessian.start[j] < hessian.start[j + 1]:
                    caution[j] = max(caution[j], weight * iterate.curvature_scale[j])
