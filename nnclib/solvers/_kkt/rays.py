"""The verdict ``unbounded``, given only for a ray that has been checked."""

import itertools

import numpy as np

from nnclib._checks import Floats
from nnclib.linalg import largest_magnitude
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._evaluation.units import DUST
from nnclib.solvers._kkt.check import check_kkt
from nnclib.solvers._kkt.explanations import describe_ray
from nnclib.solvers._result import Ray, Status
from nnclib.solvers._termination import Termination

# A direction carries traces of other moves. Entries below each of these are dropped in turn.
TRACES = 1e-3, 1e-6, 1e-9, 1e-12, 0.0
# A row's rate, or the objective's slope, is rounding below this share of its terms.
RATE_NOISE = 1e-9
# So is curvature below this share of its own.
CURVATURE_NOISE = 1e-13
# The user's functions are called at these distances along the ray, in typical flows.
DISTANCES = 1e3, 1e6, 1e9, 1e12, 1e15
# Each fall must be this share of the last, as a logarithm's are and no bounded function's can be.
SUSTAINED = 0.99
# A slope that is flattening may yet turn, as that of x log x does. It is followed to these too.
FURTHEST = 1e30, 1e60


def prove_unboundedness(origin: Point, direction: Floats, tol: float) -> Termination | None:
    """``unbounded``, if a ray near ``direction`` stays feasible and the objective has no floor."""
    functions, direction = origin.functions, direction[: len(origin.x)]
    network, size = functions.network, np.abs(direction) / largest_magnitude(direction)
    is_open = np.isinf(np.where(direction > 0, network.upper, network.lower))
    for trace in TRACES if is_feasible(origin, tol) else ():
        ray = np.where(is_open & (size > trace), np.copysign(size, direction), 0.0)
        if ray.any() and _keeps_linear_rows(origin, ray) and _falls_for_ever(origin, ray, tol):
            message, ray = describe_ray(functions.problem.network, ray), ray * functions.unit
            return Termination(Status.UNBOUNDED, message, Ray(ray / largest_magnitude(ray)))
    return None


def is_feasible(point: Point, tol: float) -> bool:
    """Whether a point meets the balances and rows, by the final check."""
    functions = point.functions
    prices = np.zeros(functions.network.n_nodes), np.zeros(len(functions.lower))
    return check_kkt(point.unscaled, *prices, tol).primal <= tol


def _keeps_linear_rows(origin: Point, ray: Floats) -> bool:
    incidence, (side, lower, upper) = (
        origin.functions.network.incidence(),
        origin.functions.linear_rows(),
    )
    if (np.abs(incidence @ ray) > RATE_NOISE * (abs(incidence) @ np.abs(ray))).any():
        return False
    rate, terms = side.to_scipy() @ ray, abs(side.to_scipy()) @ np.abs(ray)
    return not (
        (np.abs(rate) > RATE_NOISE * terms) & np.isfinite(np.where(rate > 0, upper, lower))
    ).any()


def _falls_for_ever(origin: Point, ray: Floats, tol: float) -> bool:
    functions = origin.functions
    unit = max(functions.flow_unit, largest_magnitude(origin.x))
    points = [functions.at(origin.x + distance * unit * ray) for distance in DISTANCES]
    if functions.nonlinear and not all(is_feasible(point, tol) for point in points):
        return False
    if functions.quadratic is not None:
        return _quadratic_falls(origin, ray)
    values = [point.fun for point in points]
    if -np.inf in values:
        return all(value < origin.fun for value in values[: values.index(-np.inf)])
    falls = -np.diff(values)
    if not all(later >= SUSTAINED * fall > 0 for fall, later in itertools.pairwise(falls)):
        return False
    slopes = falls / np.diff(DISTANCES)
    further = FURTHEST if slopes[-1] < SUSTAINED * slopes[-2] else ()
    return not any(functions.at(origin.x + each * unit * ray).fun > values[-1] for each in further)


def _quadratic_falls(origin: Point, ray: Floats) -> bool:
    functions, size = origin.functions, np.abs(ray)
    assert functions.quadratic is not None
    terms = np.abs(functions.quadratic.cost) @ size
    for hessian in (each.to_scipy() for each in functions.objective_hessian(origin.x)):
        curvature, reach = ray @ (hessian @ ray), abs(hessian) @ size
        if abs(curvature) > CURVATURE_NOISE * (reach @ size):
            return bool(curvature < 0)
        terms += CURVATURE_NOISE / RATE_NOISE * (reach @ np.abs(origin.x))
    return bool(origin.gradient @ ray < -max(RATE_NOISE * terms, DUST * (functions.unit @ size)))
