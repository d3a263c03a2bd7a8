"""The least sizes against which residuals are judged, where their own terms vanish."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._evaluation.differences import inward_steps
from nnclib.solvers._evaluation.functions import Functions, Point, lazy
from nnclib.solvers._evaluation.scales import row_maxima, typical
from nnclib.solvers._kkt.residuals import NONLINEAR_FLOOR

# No reduced cost is judged against less than this share of a typical slope.
FLOOR_SHARE = 1e-2
# After this many major iterations, a row's gradient is suspected of vanishing at the solution.
SLOW_ITERATIONS = 8
# How far off a probe is, as a share of each variable's size.
PROBE_DISTANCE = 1e-2


class GradientScale:
    """Slopes a short way from a point, which give a scale where those at the point vanish."""

    def __init__(self, functions: Functions, point: Point) -> None:
        domain, x = functions.domain, point.x
        self._x, self._size = x, domain.size(x)
        lengths = PROBE_DISTANCE * self._size * (1 + 0.3 * np.sin(np.arange(len(x))))
        steps = inward_steps(x, domain.lower, domain.upper, lengths)
        # Neither is the point itself, where a slope may be all but infinite.
        self._nearby, self._further = functions.at(x + steps), functions.at(x + 1.9 * steps)

    def is_near(self, point: Point) -> bool:
        """Whether these scales also hold at another point."""
        return bool((np.abs(point.x - self._x) <= 0.1 * self._size).all())

    @lazy
    def slope(self) -> float:
        """The typical entry of the objective's gradient."""
        return typical(self._nearby.gradient)

    @lazy
    def slope_change(self) -> float:
        """The typical change in the objective's gradient."""
        return typical(self._further.gradient - self._nearby.gradient)

    @lazy
    def row_slopes(self) -> Floats:
        """The largest entry of each side row's gradient."""
        row_maxima(self._nearby.jacobian, slopes := np.empty(self._nearby.jacobian.n_rows))
        return np.where(np.isfinite(slopes), slopes, 0.0)


class Floors:
    """The floors under the reduced costs' and the rows' scales, and the probe that finds them."""

    def __init__(self, functions: Functions, tol: float, iterations: Callable[[], int]) -> None:
        self._functions, self._tol, self._iterations = functions, tol, iterations
        self.floors_rows_from = SLOW_ITERATIONS
        self._probe: GradientScale | None = None

    def cost_floor(self, point: Point) -> float:
        """The least size against which a reduced cost is judged near this point."""
        if point.cost_floor is None:
            point.cost_floor = self._find_cost_floor(point)
        return point.cost_floor

    def _find_cost_floor(self, point: Point) -> float:
        functions, x = self._functions, point.x
        floor = FLOOR_SHARE * typical(point.gradient)
        if (quadratic := functions.quadratic) is not None:
            has_cancelled = not floor > 0.1 * FLOOR_SHARE * typical(quadratic.cost) > 0.0
            if quadratic._hessian is None or not has_cancelled:
                return floor
        probe = self._probe_near(point)
        floor = min(floor, FLOOR_SHARE * probe.slope or floor)
        if functions.objective is not None and functions.objective.is_differenced:
            noise = typical(functions.objective.slope_noise(x, abs(point.fun)))
            floor = max(floor, noise / max(self._tol, 1e-7))
        return max(floor, probe.slope_change)

    def _probe_near(self, point: Point) -> GradientScale:
        if self._probe is None or not self._probe.is_near(point):
            self._probe = GradientScale(self._functions, point)
        return self._probe

    def row_floor(self, point: Point, flow_size: float) -> Floats:
        """The least size against which each nonlinear row's violation is judged near this point.

        It matters only where a row's gradient vanishes, which shows as slow convergence, so the
        first iterations do without it.
        """
        if not self._functions.nonlinear or self._iterations() < self.floors_rows_from:
            return np.zeros(len(self._functions.lower))
        return self._probe_near(point).row_slopes * NONLINEAR_FLOOR * flow_size
