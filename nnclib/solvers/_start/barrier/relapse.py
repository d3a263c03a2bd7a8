"""Noticing that the corrections of single variables do harm, as where flows mix.

A pool's rows lose their slope as it closes, so their prices are free to grow. A correction that is
in proportion to the curvature grows with them, and the duals take up the error that this leaves.
The mean product then climbs, as it hardly does where those corrections suit.
"""

import numpy as np

from nnclib.solvers._start.barrier.stepper import Stepper

# A relapse is a mean product of this many times the least so far.
RELAPSE = 30.0
# The least counts as at least this, since a way off a saddle may open near the end.
NEARLY_CONVERGED = 1e-5


class RelapseTest:
    """Watches the products of a ``stepper``."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._least = stepper, np.inf

    @property
    def applies(self) -> bool:
        """Whether single variables are being corrected, among nonlinear rows."""
        return self._stepper.is_regularized and bool(self._stepper.qp.functions.nonlinear)

    def after_step(self) -> bool:
        """Whether the iterate has relapsed. Prices that near a proof of infeasibility may grow."""
        if not self.applies:
            return False
        iterate = self._stepper.iterate
        self._least = max(min(self._least, iterate.mu), NEARLY_CONVERGED)
        return iterate.mu > RELAPSE * self._least and not iterate.decisive_margin
