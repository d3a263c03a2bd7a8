"""Replacing inflated prices by least-squares estimates, as Ipopt's ``recalc_y`` does.

One bad step can leave the nonlinear rows with prices many times their worth. These curve the model,
whose corrected steps then keep them high, long after the flows have settled. An estimate that
leaves the Hessian out breaks that circle.
"""

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._start.barrier.stepper import Stepper

# Prices are suspect while the mean dual error is this many times the primal, and a step leaves over
# this share of it.
DUAL_EXCESS, STAGNANT = 1e3, 0.5
# They are inflated if the estimates are below this share of them.
DEFLATED = 0.25
# An estimate costs a factor, so the next waits so many steps, and twice as long after one in vain.
FIRST_PAUSE = 3
# In the fit, a variable with no near bound has this share of its natural curvature.
FREE_STIFFNESS = 1e-3


class InflationTest:
    """Watches the prices of a ``stepper``."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._last_error, self._pause, self._wait = stepper, np.inf, FIRST_PAUSE, 0

    def after_step(self, point: Point) -> None:
        """Deflate the prices of the iterate, as just measured at ``point``, if they call for it."""
        stepper, iterate, earlier = self._stepper, self._stepper.iterate, self._last_error
        self._last_error, self._wait = iterate.mean_dual_error, self._wait - 1
        if self._wait > 0 or not (stepper.inertia_correction and stepper.qp.functions.nonlinear):
            return
        least = max(DUAL_EXCESS * iterate.mean_primal_error, iterate.mu, STAGNANT * earlier)
        if not iterate.mean_dual_error > least:
            return
        estimate = self._estimate()
        if self._curved_size(estimate) < DEFLATED * self._curved_size(iterate.prices):
            iterate.prices[:], stepper.inertia_correction = estimate, 0.0
            iterate.measure()
            stepper.qp.load_hessian(point, estimate)
            stepper.regularization.begin()
        else:
            self._pause *= 2
        self._wait = self._pause

    def _estimate(self) -> Floats:
        """The prices that leave the least dual error, in the metric of the barrier."""
        qp, iterate = self._stepper.qp, self._stepper.iterate
        natural, count = iterate.curvature_scale, len(iterate.x)
        qp.workspace.set_hessian([])
        stiffness = iterate.diagonal + FREE_STIFFNESS * natural
        if not (qp.kkt.load() and qp.kkt.factorize(stiffness, natural, 0.0)):
            return iterate.prices
        assert qp.kkt.ldl is not None
        error = iterate.reduced[:count] + iterate.upper_dual - iterate.lower_dual
        error += iterate.target * iterate.objective_scale * iterate.damping
        qp.kkt.ldl.solve(step := np.append(error * iterate.is_free, np.zeros(len(iterate.prices))))
        return iterate.prices + step[count:]

    def _curved_size(self, prices: Floats) -> float:
        qp, weight = self._stepper.qp, self._stepper.iterate.row_weight
        by_row = (prices / weight)[qp.workspace.basis.n_nodes :]
        return float(np.linalg.norm(by_row[qp.functions.is_nonlinear]))
