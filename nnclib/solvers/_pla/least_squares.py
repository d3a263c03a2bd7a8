"""Levenberg-Marquardt steps on the nonlinear rows' violation, within the linear constraints."""

from contextlib import suppress

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import SparseRows, largest_magnitude, typical_magnitude
from nnclib.solvers._asa.loop import MARGIN, VALUE_NOISE
from nnclib.solvers._evaluation.differences import TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.cost_scales import FLOOR_SHARE, CostScales
from nnclib.solvers._pla.corrections import correct, inverse_squares
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.start import WIDEST_RADIUS

# With a damping of d, the steepest variable would move by 1/d of its size if the rows were flat.
FIRST_DAMPING, LEAST_DAMPING = 0.1, 1e-12
# A good step divides it by this, and a failed one multiplies it.
DAMPING_FACTOR = 4.0
# After a failure it is at least such that, at the failed step, it weighs this against the promise.
FELT = 0.4
# A step must achieve the first share of the decrease that it promised. The second makes it good.
SUFFICIENT, GOOD = 1e-4, 0.7
# Models on one linearisation: in all, and to lengthen a good step that leaves the last share.
MOST_MODELS, MOST_LENGTHENINGS, LEFT_OVER = 20, 3, 0.25
# A model is minimised until this share of its residual is left.
FORCING = 1e-5
# As in NL2SOL (Dennis, Gay and Welsch, 1981), the model takes in the rows' own curvature after a
# step that gains less than the first share, if that curvature took back the second share of the
# promise, and was the third times the term that no quadratic model has.
GOOD_GAIN, TAKEN_BACK, DOMINANT = 0.2, 0.3, 10.0


class LeastSquares:
    """Minimises half the weighted sum of squares of the violations: eq. 24 as rho grows."""

    def __init__(self, qp: ActiveSetQP, weights: Floats) -> None:
        self._qp, self._squares = qp, weights**2
        self._damping, self._is_newton = FIRST_DAMPING, False

    def value(self, point: Point) -> float:
        """The sum at a point, or infinity where a function has no value."""
        value = 0.5 * float(self._squares @ point.violation**2)
        return value if np.isfinite(value + point.fun) else np.inf

    def step(self, point: Point) -> Point | None:
        """A point of less violation, or None if there is none nearby.

        The QP must be at ``point`` and linearised there, with the violated rows released.
        """
        qp, value = self._qp, self.value(point)
        model = _Model(qp, point, self._squares, value)
        if model.residual <= qp.tol:
            return None
        if self._is_newton:
            model.add_curvature()
        best, is_bent = self._search(model, point)
        self._is_newton = is_bent and self.value(best) > (1 - GOOD_GAIN) * value
        return None if best is point else best

    def _search(self, model: "_Model", origin: Point) -> tuple[Point, bool]:
        """Vary the damping: the best point found, and whether curvature held its step back."""
        value, n_lengthenings = self.value(origin), MOST_LENGTHENINGS
        best, was_bent = origin, False
        for _ in range(MOST_MODELS):
            trial, predicted = model.minimize(self._damping)
            if not predicted > VALUE_NOISE * value:
                break
            goal, is_bent = value - GOOD * predicted, model.bend(trial) > TAKEN_BACK * predicted
            if not model.curvature:
                trial = correct(self._qp, trial, model.resume, self.value, goal)
            found = self.value(trial)
            if found < min(self.value(best), value - SUFFICIENT * predicted) and trial.is_finite:
                best, was_bent = trial, is_bent
                if found > goal:
                    break
                self._damping = max(self._damping / DAMPING_FACTOR, LEAST_DAMPING)
                if not n_lengthenings or found <= LEFT_OVER * value:
                    break
                n_lengthenings -= 1
            elif best is origin:
                least = model.effective_damping(trial, predicted)
                self._damping, n_lengthenings = max(DAMPING_FACTOR * self._damping, least), 0
            else:  # the longer step was no better, so settle between the two
                self._damping *= DAMPING_FACTOR**0.5
                break
        return best, was_bent


class _Model:
    """The quadratic model at a point.

    The released rows' slacks follow their linearised rows, so curvature on the slacks is the
    Gauss-Newton term, and stays sparse.
    """

    def __init__(self, qp: ActiveSetQP, point: Point, squares: Floats, value: float) -> None:
        functions, workspace = qp.functions, qp.workspace
        self._qp, self._point, self._origin = qp, point, workspace.x.copy()
        self._row_weights = squares * point.violation * functions.is_nonlinear
        self.curvature: list[SparseRows] = []

        counts = (point.violation != 0) | (functions.lower == functions.upper)
        self._gradient, self._diagonal = np.zeros((2, len(workspace.x)))
        self._gradient[workspace.slacks] = self._row_weights / workspace.row_scale
        self._diagonal[workspace.slacks] = squares * counts * functions.is_nonlinear
        self._diagonal[workspace.slacks] /= workspace.row_scale**2

        # Reduced costs are judged by the slope that would remove the violation in a typical flow.
        point.jacobian.add_transposed(self._row_weights, 1.0, slopes := np.zeros(len(point.x)))
        slope = 2 * value / max(workspace.flow_size, largest_magnitude(point.x))
        floor = FLOOR_SHARE * max(slope, typical_magnitude(slopes))
        self._scales = CostScales.uniform(workspace.slacks.stop, floor)
        self.residual = workspace.price_gradient(slopes, self._scales)

        size = qp.sizes(point)
        self._metric = largest_magnitude(slopes * size) * inverse_squares(size)
        workspace.apply_trust_region(point.x, size, WIDEST_RADIUS)

    def add_curvature(self) -> None:
        """Make it Newton's model, if the rows' Hessians can be had."""
        with suppress(TooDenseError):
            self.curvature = self._qp.functions.row_hessians(self._point.x, self._row_weights)

    def minimize(self, damping: float) -> tuple[Point, float]:
        """The damped model's minimum, and the decrease that the undamped one promises there."""
        qp, n_arcs = self._qp, len(self._metric)
        self._diagonal[:n_arcs] = damping * self._metric
        qp.workspace.set_hessian([SparseRows.diagonal(self._diagonal), *self.curvature])
        qp.move_to(self._origin)
        point = self.resume()
        move, slope = self._move_and_slope()
        damped = -0.5 * (self._gradient + slope) @ move
        return point, float(damped + 0.5 * self._diagonal[:n_arcs] @ move[:n_arcs] ** 2)

    def resume(self) -> Point:
        """Minimise the last model from where the QP now is."""
        qp = self._qp
        residual = qp.workspace.price_gradient(self._move_and_slope()[1], self._scales)
        qp.loop.minimize(max(MARGIN * qp.tol, FORCING * min(residual, 1.0)), is_exact=False)
        return qp.functions.at(qp.workspace.x)

    def bend(self, point: Point) -> float:
        """What the rows' curvature adds at the QP's ``point``, if Newton's model would see it."""
        workspace = self._qp.workspace
        departure = point.activity * workspace.row_scale - workspace.x[workspace.slacks]
        second = float(self._gradient[workspace.slacks] @ departure)
        fourth = 0.5 * float(self._diagonal[workspace.slacks] @ departure**2)
        return second if second > DOMINANT * fourth else 0.0

    def effective_damping(self, point: Point, predicted: float) -> float:
        """The damping below which the step to ``point`` would hardly be shortened."""
        length = float(self._metric @ (point.x - self._point.x) ** 2)
        return FELT * predicted / length if length else 0.0

    def _move_and_slope(self) -> tuple[Floats, Floats]:
        move, slope = self._qp.workspace.x - self._origin, self._gradient.copy()
        self._qp.workspace.hessian.add_transposed(move, 1.0, slope)
        return move, slope
