"""Noticing that the corrections of single variables do harm, as where flows mix.

A pool's rows lose their slope as it closes, so their prices are free to grow. A correction that is
in proportion to the curvature grows with them, and the duals take up the error that this leaves.
The mean product then climbs. A few wayward plants lift it too, but not the prices at large.
"""

import numpy as np

from nnclib.solvers._start.barrier.path import LARGE
from nnclib.solvers._start.barrier.stepper import Stepper

# The mean product has climbed if it is this many times the least so far.
CLIMB = 30.0
# The least counts as at least this, since a way off a saddle may open near the end.
NEARLY_CONVERGED = 1e-5
# Beginning again costs far more after a warm start, or on a large problem. A climb is then a
# relapse only if the mean price is this many times its own least.
INFLATED = 100.0


class RelapseTest:
    """Watches the products and prices of a ``stepper``."""

    def __init__(self, stepper: Stepper, *, is_warm: bool) -> None:
        self._stepper = stepper
        self._is_patient = is_warm or len(stepper.iterate.x) > LARGE
        self._least = self._least_level = np.inf

    @property
    def applies(self) -> bool:
        """Whether single variables are being corrected, among nonlinear rows."""
        return self._stepper.is_regularized and bool(self._stepper.qp.functions.nonlinear)

    def after_step(self) -> bool:
        """Whether the iterate has relapsed. Prices that near a proof of infeasibility may grow."""
        if not self.applies:
            return False
        iterate, level = self._stepper.iterate, self._stepper.emphasis.price_level
        self._least = max(min(self._least, iterate.mu), NEARLY_CONVERGED)
        self._least_level = min(self._least_level, level)
        if iterate.mu <= CLIMB * self._least or iterate.decisive_margin:
            return False
        return not self._is_patient or level > INFLATED * self._least_level
