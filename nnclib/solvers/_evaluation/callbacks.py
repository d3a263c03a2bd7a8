"""One of the user's functions: checked, counted, kept within bounds, and given its derivatives."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from nnclib._autodiff.derivatives import Derivatives
from nnclib._autodiff.graph import Expressions
from nnclib._autodiff.trace import require_agreement, trace
from nnclib._checks import Flags, Floats, Ints, as_numbers
from nnclib._jit.kernel import compile_seconds
from nnclib.linalg import SparseRows, largest_magnitude
from nnclib.network import Network
from nnclib.solvers._evaluation.differences import (
    CENTRAL_STEP,
    EPSILON,
    FORWARD_STEP,
    Differences,
    inward_steps,
    moved,
    survey,
)
from nnclib.solvers._evaluation.hessians import (
    ROUNDING,
    HessianRecovery,
    SecondDifferences,
    find_hessian_pattern,
)
from nnclib.solvers._evaluation.outline import near_caps
from nnclib.solvers._evaluation.sparsity import Pattern
from nnclib.solvers._evaluation.symmetry import Symmetrizer
from nnclib.solvers._problem import is_auto

Value = TypeVar("Value", Floats, SparseRows)

# Where x log x or sqrt(x) has no value or slope on a bound, its limit is read this far inside.
VALUE_INSET = 1e-18
SLOPE_INSET = 1e-10
CURVATURE_INSET = 1e-12
# Differences that have taken this many seconds, and half of the solve, are worth a remark.
LONG_DIFFERENCING = 2.0
# With rows up to this long, a Jacobian's pattern leads to the Hessian's faster than a search does.
SHORT_ROW = 40
# The steps for a Hessian, from values and from gradients, as shares of each variable's size.
SECOND_STEP, GRADIENT_STEP = 32 * CENTRAL_STEP, 8 * FORWARD_STEP
# Near a bound they are this share of the gap, but no less than these shares of the usual steps.
GAP_SHARE, SECOND_SHORTEST, GRADIENT_SHORTEST = 0.03, 1e-2, 1e-5


class Domain:
    """Where functions may be called, how large a flow is, and how to check the clock.

    ``singular`` marks the variables on whose bounds some slope has proved infinite. Sizes are read
    from the bounds of the ``outline``, unless flows that have ``reached`` further prove it wrong.
    """

    def __init__(
        self, network: Network, poll: Callable[[], None], outline: Network | None = None
    ) -> None:
        self.lower, self.upper, self.poll = network.lower, network.upper, poll
        self._network, self.reached = network, 0.0
        self.flow_unit: float | Floats = 1.0
        self._set_outline(network if outline is None else outline)
        self.singular = np.zeros(network.n_arcs, bool)
        self._began, self._differencing = _seconds(), 0.0

    def heed_caps_near(self, x: Floats) -> bool:
        """Give up the outline if ``x`` nears a cap that it lacks. Say whether that happened."""
        if self.outline is self._network or not (near := near_caps(self._network, self.outline, x)):
            return False
        self.reached = near
        self._set_outline(self._network)
        return True

    def _set_outline(self, outline: Network) -> None:
        self.outline = outline
        self.width = np.where(outline.lower < outline.upper, outline.upper - outline.lower, np.inf)

    def size(self, x: Floats, flow: float = 0.0) -> Floats:
        """The scale of each variable near ``x``, given a typical ``flow`` or by ``flow_unit``."""
        return np.maximum(np.abs(x), np.minimum(self.width, flow or self.flow_unit))

    def inset(self, x: Floats, share: float) -> Floats:
        """``x``, moved a little way off its bounds."""
        margin = np.maximum(share * self.size(x), 2 * EPSILON * np.abs(x))
        margin = np.minimum(margin, (self.upper - self.lower) / 2)
        return np.clip(x, self.lower + margin, self.upper - margin)

    def beside(self, x: Floats) -> Floats:
        """A point very near ``x``, within the bounds and off any kink that ``x`` is on."""
        lengths = SLOPE_INSET * self.size(x) * _uneven(len(x))
        return x + inward_steps(x, self.lower, self.upper, lengths)

    def call_for_differences(self, name: str, function: Callable[[], Floats]) -> Floats:
        """Check the clock and call ``function``. Say once if such calls take most of the time."""
        self.poll()
        began, result, now = _seconds(), function(), _seconds()
        self._differencing += now - began
        if self._differencing > max(LONG_DIFFERENCING, (now - self._began) / 2):
            self._differencing = -np.inf
            logging.getLogger("nnclib").warning(
                "Finite differences of %s are taking most of this solve's time. If it is written "
                'with NumPy, jac="auto" gives exact first and second derivatives much faster.',
                name,
            )
        return result


def _seconds() -> float:
    return time.perf_counter() - compile_seconds()


class SmoothFunction:
    """A vector function ``c`` with ``jac(x)`` and ``hess(x, weights)``.

    Either may be ``"auto"``, for a trace of ``c``, or else missing, for differences that start
    from the Jacobian pattern ``sparsity`` if there is one. ``unknown_slopes`` marks the fixed
    variables whose derivatives could not be had, and stand as 0.
    """

    def __init__(
        self, name: str, domain: Domain, fun: Any, jac: Any, hess: Any, sparsity: Any = None
    ) -> None:
        self.name, self.domain, self.size = name, domain, -1
        if is_auto(jac) or (is_auto(hess) and not callable(jac)):
            jac, hess = "auto", hess if callable(hess) else "auto"
        self._fun, self._sparsity = fun, sparsity
        self._jac, self._hess = (
            each if callable(each) or is_auto(each) else None for each in (jac, hess)
        )
        self.n_values = self.n_jacobians = self.n_hessians = 0
        self.unknown_slopes: Flags = (domain.lower == domain.upper) & self.is_differenced
        self._derivatives: Derivatives | None = None
        self._differences: Differences | None = None
        self._second_differences: SecondDifferences | None = None
        self._recovery: HessianRecovery | None = None
        self._latest: tuple[Floats, SparseRows] | None = None
        self._symmetrizer = Symmetrizer()

    @property
    def is_differenced(self) -> bool:
        """Whether the first derivatives come from differences."""
        return self._jac is None

    @property
    def has_hessian(self) -> bool:
        """Whether the second derivatives are given or traced."""
        return self._hess is not None

    def narrowed(self, is_wanted: Flags) -> "SmoothFunction":
        """A function that agrees with this one in the wanted rows, and may cost less."""
        return self

    def value(self, x: Floats) -> Floats:
        """``c(x)``, which may not be finite. A NaN on a bound is replaced by its limit."""
        value = self._value(x)
        has_nan = math.isnan(largest_magnitude(value))
        if has_nan and ((inside := self.domain.inset(x, VALUE_INSET)) != x).any():
            return self._value(inside)
        return value

    def _value(self, x: Floats) -> Floats:
        self.n_values += 1
        value = as_numbers(f"the value of {self.name}", self._fun(x.copy()))
        if self.size < 0:
            self.size = value.size
        if value.size != self.size or value.size not in (1, *value.shape):
            wanted = "one number" if self.size == 1 else f"a vector of {self.size}"
            raise ValueError(f"{self.name} returned shape {value.shape}, but must return {wanted}")
        return value.astype(np.float64).reshape(-1)

    def jacobian(self, x: Floats) -> SparseRows:
        """The Jacobian, as its limit where it is infinite on a bound."""
        # Differences for a Hessian start from the Jacobian that the solver has just asked for.
        if self.has_hessian:
            return self._with_limit(self._jacobian, x)
        if self._latest is None or (self._latest[0] != x).any():
            self._latest = x.copy(), self._with_limit(self._jacobian, x)
        return self._latest[1]

    def gradient(self, x: Floats) -> Floats:
        """The one row of a scalar function's Jacobian."""
        return self._with_limit(self._gradient, x)

    def _with_limit(self, derivative: Callable[[Floats], Value], x: Floats) -> Value:
        domain, result = self.domain, derivative(x)
        if largest_magnitude(result if isinstance(result, np.ndarray) else result.value) < np.inf:
            return result
        domain.singular[_undefined(result)] = True
        inside, is_fixed = domain.inset(x, SLOPE_INSET), domain.lower == domain.upper
        # Other variables stay on their bounds if they can, so that their slopes stay exact.
        result = derivative(x := np.where(domain.singular, inside, x))
        if len(_undefined(result)) and (x != inside).any():
            result = derivative(x := inside)
        if is_auto(self._jac) and not is_fixed[_undefined(result)].all():
            # At the apex of a norm the chain rule gives 0 * inf. Any slope beside it will serve.
            result = derivative(domain.beside(x))
        entries, columns = _entries(result)
        is_unknown = is_fixed[columns] & ~np.isfinite(entries)  # it has no inside to take it from
        entries[is_unknown], self.unknown_slopes[columns[is_unknown]] = 0.0, True
        return result

    def _traced(self, x: Floats) -> Derivatives:
        """The derivatives of the trace at ``x``. The first call makes the trace, and checks it."""
        if self._derivatives is None:
            is_graph = isinstance(self._fun, Expressions)
            self._derivatives = Derivatives(self._fun) if is_graph else self._checked_trace(x)
        self._derivatives.move_to(x, self.domain.beside)
        return self._derivatives

    def _checked_trace(self, x: Floats) -> Derivatives:
        domain = self.domain
        point = survey(x, domain.lower, domain.upper, domain.size(x))[0]
        # The plain call comes first, so that a mistake in the function raises its own error.
        value = self._value(point)
        derivatives = Derivatives(trace(self.name, self._fun, len(x)))
        require_agreement(self.name, derivatives, point, value)
        if not np.isfinite(value).all():
            require_agreement(self.name, derivatives, x, self._value(x))
        return derivatives

    def _differenced(self, x: Floats) -> Differences:
        if self._differences is None:
            domain, pattern = self.domain, None
            if self._sparsity is not None:
                name = f"{self.name}'s finite_diff_jac_sparsity"
                if (given := SparseRows(self._sparsity, name).to_scipy()).shape != (
                    shape := (self.size, len(x))
                ):
                    raise ValueError(f"{name} has shape {given.shape}, but must have {shape}")
                pattern = Pattern(*given.nonzero(), shape)  # type: ignore[call-arg]
            self._differences = Differences(
                lambda at: domain.call_for_differences(self.name, lambda: self.value(at)),
                domain.lower,
                domain.upper,
                pattern,
            )
        return self._differences

    def _gradient(self, x: Floats) -> Floats:
        if self._jac is None:
            self._jacobian(x).add_transposed(np.ones(1), 1.0, gradient := np.zeros(len(x)))
            return gradient
        self.n_jacobians += 1
        if is_auto(self._jac):
            return self._traced(x).gradient(np.ones(1))
        given = self._jac(x.copy())
        gradient = as_numbers(
            f"{self.name}'s jac", given.toarray() if sp.issparse(given) else given
        )
        if gradient.size != len(x) or len(x) not in (1, *gradient.shape):
            raise ValueError(
                f"{self.name}'s jac returned shape {gradient.shape}, but must return ({len(x)},)"
            )
        return gradient.astype(np.float64).reshape(-1)

    def _jacobian(self, x: Floats) -> SparseRows:
        if self._jac is None:
            return self._differenced(x).jacobian(x, self.domain.size(x))
        self.n_jacobians += 1
        if is_auto(self._jac):
            return SparseRows.from_arrays(len(x), *self._traced(x).jacobian())
        given = self._jac(x.copy())
        if len(x) == 1 and not sp.issparse(given):
            given = np.reshape(given, (-1, 1))
        return _shaped(f"{self.name}'s jac", given, self.size, len(x))

    def hessian(self, x: Floats, weights: Floats) -> SparseRows:
        """The Hessian of ``weights @ c``. An entry with no finite value counts as 0."""
        if np.count_nonzero(self.domain.singular):
            x = self.domain.inset(x, CURVATURE_INSET if self.has_hessian else SLOPE_INSET)
        hessian = self.raw_hessian(x, weights)
        if not largest_magnitude(hessian.value) < np.inf:
            hessian = self.raw_hessian(self.domain.inset(x, SLOPE_INSET), weights)
            hessian.value[~np.isfinite(hessian.value)] = 0.0
        return self._symmetric(hessian)

    def _symmetric(self, hessian: SparseRows) -> SparseRows:
        return self._symmetrizer.apply(hessian)

    def raw_hessian(self, x: Floats, weights: Floats) -> SparseRows:
        """The Hessian as the user, the trace or differences give it."""
        if self._hess is None:
            return self._hessian_by_differences(x, weights)
        self.n_hessians += 1
        if is_auto(self._hess):
            if rows := self._traced(x).hessian(weights):
                return SparseRows.from_arrays(len(x), *rows)
            return self._from_products(self._traced(x).hessian_times(weights))
        given, name = self._hess(x.copy(), weights.copy()), f"{self.name}'s hess"
        if isinstance(given, LinearOperator):
            return self._from_products(lambda v: given @ v)
        if not sp.issparse(given) and as_numbers(name, given).shape == x.shape:
            diagonal = np.array(given, np.float64)
            return SparseRows.from_arrays(
                len(x), np.arange(len(x) + 1), np.arange(len(x)), diagonal
            )
        return _shaped(name, given, len(x), len(x))

    def weighted_gradient(self, x: Floats, weights: Floats) -> Floats:
        """The gradient of ``weights @ c``."""
        if self.size == 1:
            return weights[0] * self.gradient(x)
        self.jacobian(x).add_transposed(weights, 1.0, total := np.zeros(len(x)))
        return total

    def _hessian_by_differences(self, x: Floats, weights: Floats) -> SparseRows:
        domain, size = self.domain, self.domain.size(x)
        gap = np.minimum(x - domain.lower, domain.upper - x)

        def lengths(share: Any, least: float) -> Floats:
            # Near a bound, curvature may change on the scale of the gap.
            usual = share * size
            return np.where(gap > 0, np.clip(GAP_SHARE * gap, least * usual, usual), usual)

        if self.is_differenced:
            if self._second_differences is None:
                self._second_differences = SecondDifferences(self._differenced(x))
            return self._second_differences.hessian(
                x, weights, size, lambda stretch: lengths(SECOND_STEP * stretch, SECOND_SHORTEST)
            )
        gradient = self.weighted_gradient(x, weights)
        self._recovery = self._recovery or HessianRecovery(len(x))
        return self._recovery.recover(
            lambda v: self._gradient_for_differences(x + v, weights) - gradient,
            inward_steps(x, domain.lower, domain.upper, lengths(GRADIENT_STEP, GRADIENT_SHORTEST)),
            ROUNDING * np.abs(gradient),
            lambda: self._hessian_pattern(x),
        )

    def _gradient_for_differences(self, x: Floats, weights: Floats) -> Floats:
        return self.domain.call_for_differences(
            self.name, lambda: self.weighted_gradient(x, weights)
        )

    def _hessian_pattern(self, x: Floats) -> Pattern:
        """The pattern at a point near ``x``, and for weights, at which nothing vanishes."""
        domain, weights = self.domain, _uneven(self.size)
        near, far = survey(x, domain.lower, domain.upper, domain.size(x))
        base, is_free = self.weighted_gradient(near, weights), near != far

        def changes(columns: Ints) -> Flags:
            gradient = self._gradient_for_differences(moved(near, columns, far), weights)
            return is_free & (np.abs(gradient - base) > ROUNDING * np.abs(base))

        if self.size > 1 and np.diff((jacobian := self.jacobian(near)).start).max() <= SHORT_ROW:
            rows = np.repeat(np.arange(self.size), np.diff(jacobian.start))
            pattern = Pattern(rows, jacobian.index[: len(rows)], (self.size, len(x)))
            return pattern.products().confirmed(changes)
        return find_hessian_pattern(changes, np.flatnonzero(is_free), len(x))

    def slope_noise(self, x: Floats, magnitude: float) -> Floats:
        """The rounding in each differenced slope of a function of this magnitude."""
        return 4 * EPSILON * magnitude / (CENTRAL_STEP * np.maximum(self.domain.size(x), 1e-300))

    def _from_products(self, product: Callable[[Floats], Any]) -> SparseRows:
        def polled(v: Floats) -> Floats:
            self.domain.poll()
            return np.asarray(product(v), np.float64)

        size = len(self.domain.lower)
        self._recovery = self._recovery or HessianRecovery(size)
        return self._recovery.recover(polled, np.ones(size), np.zeros(size))


def _entries(derivative: Floats | SparseRows) -> tuple[Floats, Ints]:
    if isinstance(derivative, np.ndarray):
        return derivative, np.arange(len(derivative))
    return derivative.value, derivative.index


def _undefined(derivative: Floats | SparseRows) -> Ints:
    """The columns of the entries that are not finite."""
    entries, columns = _entries(derivative)
    return columns[~np.isfinite(entries)]


def _uneven(size: int) -> Floats:
    return 1 + np.sin(np.arange(size)) / 2


def _shaped(name: str, given: Any, n_rows: int, n_columns: int) -> SparseRows:
    matrix = SparseRows(given, name)
    if (shape := (matrix.n_rows, matrix.n_columns)) != (n_rows, n_columns):
        raise ValueError(f"{name} returned shape {shape}, but must return {(n_rows, n_columns)}")
    return matrix
