"""The least sizes against which residuals are judged, where their own terms vanish."""

from collections.abc import Callable

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, largest_magnitude, row_maxima, typical_magnitude
from nnclib.solvers._evaluation.blocks import find_blocks
from nnclib.solvers._evaluation.differences import EPSILON, inward_steps
from nnclib.solvers._evaluation.functions import Functions, Point, lazy
from nnclib.solvers._evaluation.units import NO_BOUND
from nnclib.solvers._kkt.cost_scales import FLOOR_SHARE, CostScales
from nnclib.solvers._kkt.residuals import NONLINEAR_FLOOR, RESOLUTION, FlowScales

# After this many major iterations, a row's gradient is suspected of vanishing at the solution.
SLOW_ITERATIONS = 8
# How far off a probe is, as a share of each variable's size.
PROBE_DISTANCE = 1e-2
# A probe serves within this share of each variable's size ...
NEARBY = 0.1
# ... unless, after so many uses, a slope has fallen to this share, as an exponential's does.
FRESH_USES, FLATTENED = 8, 1e-3
# A variable's size counts up to this in the user's units: a large value may be a far origin.
LARGEST_REACH = 100.0
# So one with no range of its own counts up to this many typical ranges in a nonlinear row.
WIDEST_SPAN = 3.0
# Where the objective only flattens out, this share of a slope met on the way is still its scale.
REMEMBERED_SHARE = 1e-2
# A slope is uncertain by its change when each variable moves by this share of its value.
ROUNDING_MOVE = 4 * EPSILON
# That change is measured over this longer move.
MEASURED_MOVE = 1e-11


class GradientScale:
    """Slopes a short way from a point, which give a scale where those at the point vanish."""

    def __init__(self, functions: Functions, point: Point) -> None:
        domain, x = functions.domain, point.x
        self._point, self._x, self._size, self._uses = point, x, domain.size(x), 0
        self.reach = np.minimum(
            self._size, np.maximum(LARGEST_REACH / functions.unit, RESOLUTION * np.abs(x))
        )
        lengths = PROBE_DISTANCE * self.reach * (1 + 0.3 * np.sin(np.arange(len(x))))
        steps = inward_steps(x, domain.lower, domain.upper, lengths)
        # Neither is the point itself, where a slope may be all but infinite.
        self._nearby, self._further = functions.at(x + steps), functions.at(x + 1.9 * steps)

    def holds_at(self, point: Point) -> bool:
        """Whether these scales also serve at another point."""
        if not (np.abs(point.x - self._x) <= NEARBY * self._size).all():
            return False
        self._uses += 1
        if self._uses <= FRESH_USES or point.functions.quadratic is not None:
            return True
        return not (np.abs(point.gradient) < FLATTENED * np.abs(self._point.gradient)).any()

    @lazy
    def slope(self) -> Floats:
        """The size of each entry of the objective's gradient."""
        return np.abs(self._nearby.gradient)

    @lazy
    def curvature_slope(self) -> Floats:
        """What each entry would change by if the variables moved by their ``reach``."""
        change = np.abs(self._further.gradient - self._nearby.gradient) / PROBE_DISTANCE
        return np.where(np.isfinite(change), change, 0.0)

    def largest_terms(self, move: Floats) -> Floats:
        """The largest term of each side row, if each variable moved by this much."""
        jacobian = self._nearby.jacobian.scaled(None, move)
        row_maxima(jacobian, terms := np.empty(jacobian.n_rows))
        return np.where(np.isfinite(terms), terms, 0.0)


class Floors:
    """The floors under the reduced costs' and the rows' scales, and the probe that finds them."""

    def __init__(self, functions: Functions, tol: float, iterations: Callable[[], int]) -> None:
        self._functions, self._tol, self._iterations = functions, tol, iterations
        self.floors_rows_from = SLOW_ITERATIONS
        self._probe: GradientScale | None = None
        self._costs: tuple[Point, CostScales] | None = None
        self._steepest = np.zeros(functions.network.n_arcs)
        self._n_entries, self._labels = -1, np.empty(0, np.int64)
        width = functions.network.upper - functions.network.lower
        width[is_open := width >= NO_BOUND] = 0.0
        self._span = np.where(is_open, WIDEST_SPAN * typical_magnitude(width) or np.inf, width)

    def flow_scales(self, point: Point, flow_size: float) -> FlowScales:
        """The scales of the rows' terms near this point."""
        floor = self.row_floor(point, flow_size)
        return FlowScales(flow_size, self._span, floor, self._block(point))

    def cost_scales(self, point: Point) -> CostScales:
        """The scales of the reduced costs near this point."""
        if self._costs is None or self._costs[0] is not point:
            functions = self._functions
            size = np.minimum(functions.domain.size(point.x), functions.domain.width)
            own, noise = self._own_slopes(point, size)
            self._costs = point, CostScales.of(own, noise, size, functions.unit, self._block(point))
            if functions.objective is not None and functions.objective.is_differenced:
                resolved = functions.gradient_error(point) / self._tol
                for floor in self._costs[1].floor, self._costs[1].attainable:
                    np.maximum(floor[: len(size)], resolved, out=floor[: len(size)])
        return self._costs[1]

    def _own_slopes(self, point: Point, size: Floats) -> tuple[Floats, Floats]:
        """Each variable's slope or, if larger, its change over its size; and the rounding in it."""
        functions, own, x = self._functions, np.abs(point.gradient), np.abs(point.x)
        if functions.quadratic is not None:
            change, noise = np.zeros((2, len(x)))
            for hessian in functions.objective_hessian(point.x):
                reach = np.minimum(size, LARGEST_REACH / functions.unit)
                _absolute_products(hessian, reach, x, change, noise)
            return np.maximum(own, change), ROUNDING_MOVE * noise
        probe = self._probe_near(point)
        # Beside a singular bound the slope is all but infinite, and says nothing of the rest.
        own = np.maximum(np.fmin(own, probe.slope), probe.curvature_slope)
        self._steepest = np.fmax(self._steepest, np.minimum(own, functions.unit) * size)
        own = np.maximum(own, REMEMBERED_SHARE * self._steepest / size)
        noise = ROUNDING_MOVE * probe.curvature_slope * largest_magnitude(x / probe.reach)
        least = np.maximum(np.abs(point.gradient), np.minimum(FLOOR_SHARE * own, functions.unit))
        if (noise > FLOOR_SHARE * self._tol * least).any():  # it matters, so it is measured here
            moves = MEASURED_MOVE * point.x * (1 + 0.3 * np.sin(np.arange(len(x))))
            change = np.abs(functions.at(point.x + moves).gradient - point.gradient)
            noise = np.fmin(noise, ROUNDING_MOVE / MEASURED_MOVE * change)
        return own, noise

    def _block(self, point: Point) -> Ints:
        """The blocks, which are found again only when the Jacobian has gained entries."""
        if point.jacobian.nonzeros > self._n_entries:
            network, self._n_entries = self._functions.network, point.jacobian.nonzeros
            labels = find_blocks(network, point.jacobian, network.lower < network.upper)
            self._labels = labels[: len(labels) - network.n_nodes]
        return self._labels

    def _probe_near(self, point: Point) -> GradientScale:
        if self._probe is None or not self._probe.holds_at(point):
            self._probe = GradientScale(self._functions, point)
        return self._probe

    def row_floor(self, point: Point, flow_size: float) -> Floats:
        """The least size against which each nonlinear row's violation is judged near this point.

        It matters only where a row's gradient vanishes, which shows as slow convergence, so the
        first iterations do without it.
        """
        if not self._functions.nonlinear or self._iterations() < self.floors_rows_from:
            return np.zeros(len(self._functions.lower))
        return NONLINEAR_FLOOR * self._probe_near(point).largest_terms(
            np.minimum(self._span, flow_size)
        )


@kernel
def _absolute_products(
    matrix: SparseRows, u: Floats, v: Floats, times_u: FloatsOut, times_v: FloatsOut
) -> None:
    for row in range(matrix.n_rows):
        for at in range(matrix.start[row], matrix.start[row + 1]):
            times_u[row] += abs(matrix.value[at]) * u[matrix.index[at]]
            times_v[row] += abs(matrix.value[at]) * v[matrix.index[at]]
