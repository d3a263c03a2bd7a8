"""The least sizes against which residuals are judged, where their own terms vanish."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, row_maxima
from nnclib.solvers._evaluation.blocks import find_blocks
from nnclib.solvers._evaluation.differences import EPSILON, inward_steps
from nnclib.solvers._evaluation.functions import Functions, Point, lazy
from nnclib.solvers._kkt.cost_scales import CostScales
from nnclib.solvers._kkt.residuals import NONLINEAR_FLOOR

# After this many major iterations, a row's gradient is suspected of vanishing at the solution.
SLOW_ITERATIONS = 8
# How far off a probe is, as a share of each variable's size.
PROBE_DISTANCE = 1e-2
# A variable's size counts up to this in the user's units: a large value may be a far origin.
LARGEST_REACH = 100.0
# A slope is uncertain by its change when each variable moves by this share of its value.
ROUNDING_MOVE = 4 * EPSILON


class GradientScale:
    """Slopes a short way from a point, which give a scale where those at the point vanish."""

    def __init__(self, functions: Functions, point: Point) -> None:
        domain, x = functions.domain, point.x
        self._x, self._size = x, domain.size(x)
        self.reach = np.minimum(
            self._size, np.maximum(LARGEST_REACH / functions.unit, 1e-6 * np.abs(x))
        )
        lengths = PROBE_DISTANCE * self.reach * (1 + 0.3 * np.sin(np.arange(len(x))))
        steps = inward_steps(x, domain.lower, domain.upper, lengths)
        # Neither is the point itself, where a slope may be all but infinite.
        self._nearby, self._further = functions.at(x + steps), functions.at(x + 1.9 * steps)

    def is_near(self, point: Point) -> bool:
        """Whether these scales also hold at another point."""
        return bool((np.abs(point.x - self._x) <= 0.1 * self._size).all())

    @lazy
    def slope(self) -> Floats:
        """The size of each entry of the objective's gradient."""
        return np.abs(self._nearby.gradient)

    @lazy
    def curvature_slope(self) -> Floats:
        """What each entry would change by if the variables moved by their ``reach``."""
        change = np.abs(self._further.gradient - self._nearby.gradient) / PROBE_DISTANCE
        return np.where(np.isfinite(change), change, 0.0)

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
        self._costs: tuple[Point, CostScales] | None = None
        self._n_entries, self._labels = -1, np.empty(0, np.int64)

    def cost_scales(self, point: Point) -> CostScales:
        """The scales of the reduced costs near this point."""
        if self._costs is None or self._costs[0] is not point:
            own, noise = self._own_slopes(point)
            self._costs = point, CostScales.of(own, noise, self._functions.unit, self._block(point))
        return self._costs[1]

    def _own_slopes(self, point: Point) -> tuple[Floats, Floats]:
        """Each variable's slope or, if larger, its change over its size; and the rounding in it."""
        functions, own, x = self._functions, np.abs(point.gradient), np.abs(point.x)
        if functions.quadratic is not None:
            change, noise = np.zeros((2, len(x)))
            for hessian in functions.objective_hessian(point.x):
                reach = np.minimum(functions.domain.size(x), LARGEST_REACH / functions.unit)
                _absolute_products(hessian, reach, x, change, noise)
            return np.maximum(own, change), ROUNDING_MOVE * noise
        probe = self._probe_near(point)
        # Beside a singular bound the slope is all but infinite, and says nothing of the rest.
        own = np.maximum(np.fmin(own, probe.slope), probe.curvature_slope)
        noise = ROUNDING_MOVE * probe.curvature_slope * x / probe.reach
        return own, noise + functions.gradient_error(point)

    def _block(self, point: Point) -> Ints:
        """The blocks, which are found again only when the Jacobian has gained entries."""
        if point.jacobian.nonzeros > self._n_entries:
            network, self._n_entries = self._functions.network, point.jacobian.nonzeros
            labels = find_blocks(network, point.jacobian, network.lower < network.upper)
            self._labels = labels[: len(labels) - network.n_nodes]
        return self._labels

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


@kernel
def _absolute_products(
    matrix: SparseRows, u: Floats, v: Floats, times_u: FloatsOut, times_v: FloatsOut
) -> None:
    for row in range(matrix.n_rows):
        for at in range(matrix.start[row], matrix.start[row + 1]):
            times_u[row] += abs(matrix.value[at]) * u[matrix.index[at]]
            times_v[row] += abs(matrix.value[at]) * v[matrix.index[at]]
