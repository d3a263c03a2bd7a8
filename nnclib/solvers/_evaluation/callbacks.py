"""One of the user's functions: checked, counted, kept within bounds, and given its derivatives."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from nnclib._checks import Floats, as_numbers
from nnclib.linalg import SparseRows
from nnclib.linalg._matrices import is_symmetric, symmetric_part
from nnclib.solvers._evaluation.differences import (
    CENTRAL_STEP,
    EPSILON,
    FORWARD_STEP,
    HessianRecovery,
    inward_steps,
    jacobian_by_differences,
)

Value = TypeVar("Value", Floats, SparseRows)

# Where x log x or sqrt(x) has no value or slope on a bound, its limit is read this far inside.
VALUE_INSET = 1e-18
SLOPE_INSET = 1e-10


class Domain:
    """Where functions may be called, how large a flow is, and how to check the clock.

    ``singular`` marks the variables on whose bounds some slope has proved infinite.
    """

    def __init__(self, lower: Floats, upper: Floats, poll: Callable[[], None]) -> None:
        self.lower, self.upper, self.poll, self.flow_unit = lower, upper, poll, 1.0
        self.width = np.where(lower < upper, upper - lower, np.inf)
        self.singular = np.zeros(len(lower), bool)

    def size(self, x: Floats) -> Floats:
        """The scale of each variable near ``x``."""
        return np.maximum(np.abs(x), np.minimum(self.width, self.flow_unit))

    def inset(self, x: Floats, share: float) -> Floats:
        """``x``, moved a little way off its bounds."""
        margin = np.maximum(share * self.size(x), 2 * EPSILON * np.abs(x))
        margin = np.minimum(margin, (self.upper - self.lower) / 2)
        return np.clip(x, self.lower + margin, self.upper - margin)


class SmoothFunction:
    """A vector function ``c`` with ``jac(x)`` and ``hess(x, weights)``, either of them optional."""

    def __init__(self, name: str, domain: Domain, fun: Any, jac: Any, hess: Any) -> None:
        self.name, self.domain, self.size = name, domain, -1
        self._fun, self._jac, self._hess = fun, jac if callable(jac) else None, hess
        self.n_values = self.n_jacobians = self.n_hessians = 0
        self._recovery: HessianRecovery | None = None

    @property
    def is_differenced(self) -> bool:
        """Whether the first derivatives come from differences."""
        return self._jac is None

    @property
    def has_hessian(self) -> bool:
        """Whether the user gives second derivatives."""
        return callable(self._hess)

    def value(self, x: Floats) -> Floats:
        """``c(x)``, which may not be finite. A NaN on a bound is replaced by its limit."""
        value = self._value(x)
        if np.isnan(value).any() and ((inside := self.domain.inset(x, VALUE_INSET)) != x).any():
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
        return self._with_limit(self._jacobian, x)

    def gradient(self, x: Floats) -> Floats:
        """The one row of a scalar function's Jacobian."""
        return self._with_limit(self._gradient, x)

    def _with_limit(self, derivative: Callable[[Floats], Value], x: Floats) -> Value:
        result = derivative(x)
        entries = result if isinstance(result, np.ndarray) else result.value
        if np.isfinite(entries).all():
            return result
        columns = np.arange(len(x)) if isinstance(result, np.ndarray) else result.index
        self.domain.singular[columns[~np.isfinite(entries)]] = True
        result = derivative(self.domain.inset(x, SLOPE_INSET))
        entries = result if isinstance(result, np.ndarray) else result.value
        columns = np.arange(len(x)) if isinstance(result, np.ndarray) else result.index
        is_fixed = (self.domain.lower == self.domain.upper)[columns]
        entries[is_fixed & ~np.isfinite(entries)] = 0.0  # it has no inside, and needs no slope
        return result

    def _differences(self, x: Floats) -> sp.csr_array:
        def value(at: Floats) -> Floats:
            self.domain.poll()
            return self.value(at)

        domain = self.domain
        return jacobian_by_differences(value, x, domain.lower, domain.upper, domain.size(x))

    def _first_derivatives(self, x: Floats) -> Any:
        if self._jac is None:
            return self._differences(x)
        self.n_jacobians += 1
        return self._jac(x.copy())

    def _gradient(self, x: Floats) -> Floats:
        given = self._first_derivatives(x)
        gradient = as_numbers(
            f"{self.name}'s jac", given.toarray() if sp.issparse(given) else given
        )
        if gradient.size != len(x) or len(x) not in (1, *gradient.shape):
            raise ValueError(
                f"{self.name}'s jac returned shape {gradient.shape}, but must return ({len(x)},)"
            )
        return gradient.astype(np.float64).reshape(-1)

    def _jacobian(self, x: Floats) -> SparseRows:
        given = self._first_derivatives(x)
        if len(x) == 1 and not sp.issparse(given):
            given = np.reshape(given, (-1, 1))
        return _shaped(f"{self.name}'s jac", given, self.size, len(x))

    def hessian(self, x: Floats, weights: Floats) -> SparseRows:
        """The Hessian of ``weights @ c``. An entry with no finite value counts as 0."""
        if self.domain.singular.any():
            x = self.domain.inset(x, SLOPE_INSET)
        hessian = self.raw_hessian(x, weights)
        if not np.isfinite(hessian.value).all():
            hessian = self.raw_hessian(self.domain.inset(x, SLOPE_INSET), weights)
            hessian.value[~np.isfinite(hessian.value)] = 0.0
        return hessian if is_symmetric(hessian) else symmetric_part(hessian)

    def raw_hessian(self, x: Floats, weights: Floats) -> SparseRows:
        """The Hessian as the user gives it, or as differences do."""
        if not self.has_hessian:
            return self._hessian_by_differences(x, weights)
        self.n_hessians += 1
        given, name = self._hess(x.copy(), weights.copy()), f"{self.name}'s hess"
        if isinstance(given, LinearOperator):
            return self._recover(lambda v: given @ v, np.ones(len(x)), np.zeros(len(x)))
        if not sp.issparse(given) and as_numbers(name, given).shape == x.shape:
            diagonal = np.array(given, np.float64)
            return SparseRows._wrap(len(x), np.arange(len(x) + 1), np.arange(len(x)), diagonal)
        return _shaped(name, given, len(x), len(x))

    def weighted_gradient(self, x: Floats, weights: Floats) -> Floats:
        """The gradient of ``weights @ c``."""
        if self.size == 1:
            return weights[0] * self.gradient(x)
        self.jacobian(x).add_transposed(weights, 1.0, total := np.zeros(len(x)))
        return total

    def _hessian_by_differences(self, x: Floats, weights: Floats) -> SparseRows:
        domain, gradient = self.domain, self.weighted_gradient(x, weights)
        size, share, noise = domain.size(x), 8 * FORWARD_STEP, 16 * EPSILON * np.abs(gradient)
        if self.is_differenced:
            share, noise = (
                32 * CENTRAL_STEP,
                self.slope_noise(x, float(np.abs(weights) @ abs(self.value(x)))),
            )
        # Near a bound, curvature may change on the scale of the gap.
        lengths, gap = share * size, np.minimum(x - domain.lower, domain.upper - x)
        shortest = (1e-3 if self.is_differenced else 1e-5) * lengths
        lengths = np.where(gap > 0, np.clip(0.03 * gap, shortest, lengths), lengths)
        steps = inward_steps(x, domain.lower, domain.upper, lengths)
        return self._recover(
            lambda v: self.weighted_gradient(x + v, weights) - gradient, steps, noise
        )

    def slope_noise(self, x: Floats, magnitude: float) -> Floats:
        """The rounding in each differenced slope of a function of this magnitude."""
        return 4 * EPSILON * magnitude / (CENTRAL_STEP * np.maximum(self.domain.size(x), 1e-300))

    def _recover(
        self, product: Callable[[Floats], Any], steps: Floats, noise: Floats
    ) -> SparseRows:
        def polled(v: Floats) -> Floats:
            self.domain.poll()
            return np.asarray(product(v), np.float64)

        self._recovery = self._recovery or HessianRecovery(len(steps))
        return self._recovery.recover(polled, steps, noise)


def _shaped(name: str, given: Any, n_rows: int, n_columns: int) -> SparseRows:
    matrix = SparseRows(given, name)
    if (shape := (matrix.n_rows, matrix.n_columns)) != (n_rows, n_columns):
        raise ValueError(f"{name} returned shape {shape}, but must return {(n_rows, n_columns)}")
    return matrix
