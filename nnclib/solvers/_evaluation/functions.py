"""A problem's objective and side rows, evaluated lazily at points."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import LinearOperator

from nnclib._checks import Flags, Floats, as_floats, as_numbers, require_ordered
from nnclib._jit.kernel import FloatsOut, kernel
from nnclib.linalg import SparseRows, largest_magnitude, require_finite, row_maxima, stack_rows
from nnclib.solvers._evaluation.callbacks import Domain, SmoothFunction
from nnclib.solvers._evaluation.outline import outline, row_outline
from nnclib.solvers._evaluation.own_rows import constraint_function
from nnclib.solvers._evaluation.units import dust_level, flow_unit
from nnclib.solvers._problem import Objective, Problem, Quadratic
from nnclib.solvers._result import Evaluations

Value = TypeVar("Value")


class Functions:
    """The objective, and all side rows as one vector in the order of the constraint objects.

    The first point, ``start``, is ``x0`` (by default 0) within the bounds. A nonlinear
    constraint's number of rows is learnt there.
    """

    def __init__(self, problem: Problem, x0: Floats | None, poll: Callable[[], None]) -> None:
        problem._check()
        network, objective = problem.network, problem.objective
        self.problem, self.domain = problem, Domain(network, poll, outline(network, x0))
        self.network = network
        # What a 1 on each arc, and in each node's supply, is in the user's units.
        self.unit, self.node_unit = np.ones(network.n_arcs), np.ones(network.n_nodes)
        self.quadratic = objective if isinstance(objective, Quadratic) else None
        self.objective = None
        if isinstance(objective, Objective):
            hess = self._weighted_hessian(objective)
            self.objective = SmoothFunction(
                "objective", self.domain, objective.fun, objective.jac, hess
            )
            self.objective.size = 1
        self.start = self.at(np.zeros(network.n_arcs) if x0 is None else x0)
        self.parts: list[SparseRows | SmoothFunction] = []
        self.spans: list[slice] = []
        lower, upper, activity = [np.empty(0)], [np.empty(0)], [np.empty(0)]
        for number, each in enumerate(problem.constraints):
            name = f"constraint {number}"
            part: SparseRows | SmoothFunction
            if isinstance(each, LinearConstraint):
                require_finite(name, part := SparseRows(each.A, name))
            else:
                part = constraint_function(name, self.domain, each)
            activity.append(_activity(part, self.start.x))
            size, names = len(activity[-1]), problem.row_names[number]
            if names is not None and len(names) != size:
                raise ValueError(f"row_names[{number}] has {len(names)} names for {size} rows")
            lower.append(_row_bounds(f"{name}: lb", each.lb, size))
            upper.append(_row_bounds(f"{name}: ub", each.ub, size))
            first = self.spans[-1].stop if self.spans else 0
            self.parts.append(part)
            self.spans.append(slice(first, first + size))
        self.lower, self.upper = np.concatenate(lower), np.concatenate(upper)
        require_ordered(self.lower, self.upper, self.row_name)
        vars(self.start)["activity"] = np.concatenate(activity)
        self.nonlinear = self._nonlinear_parts()
        self.is_nonlinear = np.zeros(len(self.lower), bool)
        for _, span in self.nonlinear:
            self.is_nonlinear[span] = True
        self.dust = dust_level(network, self.lower, self.upper)
        self.domain.flow_unit = self.flow_unit = flow_unit(network, *(rows := self.linear_rows()))
        self._forgive_empty_rows(rows[0])
        self.has_callbacks = bool(self.nonlinear or self.objective)
        self.row_outline = row_outline(self.lower, self.upper)
        has_loose_rows = not all(map(np.array_equal, self.row_outline, (self.lower, self.upper)))
        self.has_loose_bounds = has_loose_rows or self.domain.outline is not network

    def _nonlinear_parts(self) -> list[tuple[SmoothFunction, slice]]:
        pairs = zip(self.parts, self.spans, strict=True)
        return [(part, span) for part, span in pairs if isinstance(part, SmoothFunction)]

    def narrow(self, is_wanted: Flags) -> None:
        """Spare what work can be spared on all other side rows, whose values then mean nothing."""
        self.parts = [
            _only_rows(part, is_wanted[span])
            if isinstance(part, SparseRows)
            else part.narrowed(is_wanted[span])
            for part, span in zip(self.parts, self.spans, strict=True)
        ]
        self.nonlinear = self._nonlinear_parts()

    def _forgive_empty_rows(self, side: SparseRows) -> None:
        """A linear row with no entries holds if its bounds miss 0 by no more than dust."""
        row_maxima(side, slope := np.empty(side.n_rows))
        for row in np.flatnonzero(~self.is_nonlinear)[slope == 0.0]:
            if max(self.lower[row], -self.upper[row]) <= self.dust:
                self.lower[row], self.upper[row] = -np.inf, np.inf

    def _weighted_hessian(self, objective: Objective) -> Any:
        hess, hessp = objective.hess, objective.hessp
        if hess is not None:
            return (lambda x, _: hess(x)) if callable(hess) else hess

        def operator(x: Floats, _: Floats) -> LinearOperator:
            def product(v: Floats) -> Floats:
                assert hessp is not None
                result = as_numbers("objective's hessp", hessp(x.copy(), v.copy()))
                if result.shape != x.shape:
                    raise ValueError(
                        f"objective's hessp returned shape {result.shape}, not {x.shape}"
                    )
                return result

            return LinearOperator((len(x), len(x)), product, dtype=np.float64)

        return None if hessp is None else operator

    def at(self, x: Floats) -> "Point":
        """The point whose arcs are the first entries of ``x``, moved within their bounds."""
        _clip(x, self.domain.lower, self.domain.upper, inside := np.empty(len(self.domain.lower)))
        return Point(self, inside)

    def in_units(self, point: "Point") -> "Point":
        """A point of the user's, with all that is known of it, in these functions' units."""
        return point

    @property
    def has_hessians(self) -> bool:
        """Whether all derivatives are given or traced, so that none needs differences."""
        parts = [part for part, _ in self.nonlinear] + ([self.objective] if self.objective else [])
        return all(part.has_hessian and not part.is_differenced for part in parts)

    def likely_flow(self) -> float:
        """A guess at a typical flow. ``flow_unit``, for tolerances, allows for the least floors."""
        domain, least = self.domain, max(self.flow_unit, self.domain.reached)
        if domain.outline is self.network:
            return least
        return max(least, flow_unit(domain.outline, *self.linear_rows()))

    def linear_rows(self) -> tuple[SparseRows, Floats, Floats]:
        """The linear side rows, and their bounds."""
        parts = [part for part in self.parts if isinstance(part, SparseRows)]
        rows = ~self.is_nonlinear
        return stack_rows(parts, self.network.n_arcs), self.lower[rows], self.upper[rows]

    def split(self, by_row: Any) -> tuple[Any, ...]:
        """One array for each constraint object."""
        return tuple(by_row[span].copy() for span in self.spans)

    def row_name(self, row: int) -> str:
        """The user's name for a row."""
        number = next(k for k, span in enumerate(self.spans) if row < span.stop)
        return self.problem.row_name(number, row - self.spans[number].start)

    def describe_undefined(self, point: "Point") -> str:
        """Say which function has no finite value at a point."""
        culprit = "the objective" if not np.isfinite(point.fun) else "the objective's gradient"
        if self.nonlinear:
            bad = ~np.isfinite(point.activity)
            point.jacobian.multiply(np.ones(len(point.x)), sums := np.empty(len(bad)))
            if bad.any() or not np.isfinite(sums).all():
                row = int(bad.argmax() if bad.any() else np.isfinite(sums).argmin())
                culprit = ("" if bad.any() else "the gradient of ") + self.row_name(row)
        return f"{culprit} is not finite at the start, nor near it: give an x0 at which it is"

    def unknown_slopes(self, row_prices: Floats) -> Flags:
        """The fixed variables whose reduced costs need a slope that could not be found."""
        parts = [part for part, span in self.nonlinear if largest_magnitude(row_prices[span])]
        is_unknown = np.zeros(len(self.unit), bool)
        for part in parts + ([self.objective] if self.objective else []):
            is_unknown |= part.unknown_slopes
        return is_unknown

    def gradient_error(self, point: "Point") -> Floats | float:
        """The rounding in each entry of a gradient that comes from differences."""
        if self.objective is None or not self.objective.is_differenced:
            return 0.0
        return self.objective.slope_noise(point.x, abs(point.fun))

    def objective_hessian(self, x: Floats) -> list[SparseRows]:
        """The objective's Hessian, as a list that is empty if it is linear."""
        if self.quadratic is not None:
            return [] if self.quadratic._hessian is None else [self.quadratic._hessian]
        assert self.objective is not None
        return [self.objective.hessian(x, np.ones(1))]

    def row_hessians(self, x: Floats, weights: Floats) -> list[SparseRows]:
        """Terms that add up to the Hessian of ``weights @ rows``."""
        return [
            part.hessian(x, weights[span])
            for part, span in self.nonlinear
            if largest_magnitude(weights[span])
        ]

    def evaluations(self) -> Evaluations:
        """The calls made so far."""
        groups = [self.objective] if self.objective else [], [part for part, _ in self.nonlinear]
        counters = "n_values", "n_jacobians", "n_hessians"
        return Evaluations(
            *(sum(getattr(each, name) for each in group) for group in groups for name in counters)
        )


@kernel
def _clip(x: Floats, lower: Floats, upper: Floats, out: FloatsOut) -> None:
    """A NaN stays one."""
    for j in range(len(out)):
        raised = lower[j] if x[j] <= lower[j] else x[j]
        out[j] = upper[j] if raised >= upper[j] else raised


def _row_bounds(name: str, bounds: Any, size: int) -> Floats:
    array = as_numbers(name, bounds)
    return as_floats(name, array.reshape(()) if array.size == 1 else array, size, infinite=True)


def _only_rows(matrix: SparseRows, is_wanted: Flags) -> SparseRows:
    lengths = np.diff(matrix.start)
    kept, start = np.flatnonzero(np.repeat(is_wanted, lengths)), np.cumsum(lengths * is_wanted)
    entries = matrix.index[kept], matrix.value[kept]
    return SparseRows.from_arrays(matrix.n_columns, np.append(0, start), *entries)


def _activity(part: SparseRows | SmoothFunction, x: Floats) -> Floats:
    if isinstance(part, SmoothFunction):
        return part.value(x)
    part.multiply(x, activity := np.empty(part.n_rows))
    return activity


class lazy(Generic[Value]):
    """``functools.cached_property`` less its lock, which in Python 3.11 all threads share."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, _: type) -> Value:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


class Point:
    """Arc flows ``x``, with each function evaluated when first asked for."""

    def __init__(self, functions: Functions, x: Floats) -> None:
        self.functions, self.x = functions, x

    @property
    def unscaled(self) -> "Point":
        """The same point in the user's units."""
        return self

    @lazy
    def fun(self) -> float:
        """The objective."""
        if (quadratic := self.functions.quadratic) is not None:
            return quadratic.constant + 0.5 * float((quadratic.cost + self.gradient) @ self.x)
        assert self.functions.objective is not None
        return self.functions.objective.value(self.x).item()

    @lazy
    def gradient(self) -> Floats:
        """The objective's gradient."""
        if (quadratic := self.functions.quadratic) is not None:
            return quadratic.jac(self.x)
        assert self.functions.objective is not None
        return self.functions.objective.gradient(self.x)

    @lazy
    def activity(self) -> Floats:
        """The value of each side row."""
        return np.concatenate([[], *[_activity(part, self.x) for part in self.functions.parts]])

    @lazy
    def jacobian(self) -> SparseRows:
        """The derivatives of all side rows."""
        blocks = [
            part if isinstance(part, SparseRows) else part.jacobian(self.x)
            for part in self.functions.parts
        ]
        return stack_rows(blocks, len(self.x))

    @lazy
    def violation(self) -> Floats:
        """How far each nonlinear row is above (positive) or below its bounds; 0 for the linear."""
        functions = self.functions
        allowed = np.minimum(np.maximum(self.activity, functions.lower), functions.upper)
        return np.where(functions.is_nonlinear, self.activity - allowed, 0.0)

    @lazy
    def is_finite(self) -> bool:
        """Whether every function and first derivative has a finite value."""
        has_rows = bool(self.functions.nonlinear)
        return (
            math.isfinite(self.fun)
            and (not has_rows or largest_magnitude(self.activity) < math.inf)
            and largest_magnitude(self.gradient) < math.inf
            and (not has_rows or largest_magnitude(self.jacobian.value) < math.inf)
        )
