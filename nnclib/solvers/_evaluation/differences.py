"""Derivatives by finite differences that never step outside the bounds."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from nnclib._checks import Floats, Ints
from nnclib.linalg import SparseRows

EPSILON = float(np.finfo(float).eps)
# These steps balance truncation against rounding, for differences of second and of first order.
CENTRAL_STEP = EPSILON ** (1 / 3)
FORWARD_STEP = EPSILON ** (1 / 2)
# A second difference this large, relative to the values, is well clear of their rounding.
VISIBLE_BEND = 5e3 * EPSILON
# Up to this many variables, differencing every column costs less than finding a pattern.
FEW_VARIABLES = 6
MOST_ENTRIES = 4_000_000


class TooDenseError(MemoryError):
    """A Hessian has too many entries to recover."""


def jacobian_by_differences(
    fun: Callable[[Floats], Floats], x: Floats, lower: Floats, upper: Floats, size: Floats
) -> sp.csr_array:
    """The Jacobian to second order, in two calls a variable. A fixed variable's column is 0."""
    value = fun(x)
    rows, entries, start = [], [], [0]
    for j, step in enumerate(CENTRAL_STEP * size):
        column, bend = _slope(fun, x, value, j, step, lower[j], upper[j])
        # Near a bound, x log x and its like bend too sharply for the usual step.
        for _ in range(3 if min(x[j] - lower[j], upper[j] - x[j]) < 1e4 * step else 0):
            if not bend > 4 * VISIBLE_BEND:
                break
            step *= max(np.sqrt(VISIBLE_BEND / bend), 0.03)
            column, bend = _slope(fun, x, value, j, step, lower[j], upper[j])
        rows.append(np.flatnonzero(column))
        entries.append(column[rows[-1]])
        start.append(start[-1] + len(rows[-1]))
    parts = np.concatenate([[], *entries]), np.concatenate([np.empty(0, int), *rows]), start
    return sp.csc_array(parts, (len(value), len(x))).tocsr()


def _slope(
    fun: Callable[[Floats], Floats],
    x: Floats,
    value: Floats,
    j: int,
    step: float,
    lower: float,
    upper: float,
) -> tuple[Floats, float]:
    """The slope of a parabola through three points, and its bend relative to the values."""
    below, above = x[j] - lower, upper - x[j]
    offsets = -step, step
    if min(below, above) < step:
        step = min(step, max(below, above) / 2) * (1 if above >= below else -1)
        offsets = step, 2 * step
    first, second = (min(max(x[j] + offset, lower), upper) for offset in offsets)
    near, far = first - x[j], second - x[j]
    if far == 0:
        return np.zeros(len(value)), 0.0
    reached = fun(_with(x, j, second))
    outer = (reached - value) / far
    if near in (0, far):
        return outer, 0.0
    inner = (fun(_with(x, j, first)) - value) / near
    size = np.abs(value) + np.abs(reached) + np.abs(outer) * (abs(x[j]) + abs(step) / CENTRAL_STEP)
    bend = np.abs((outer - inner) * near) / np.maximum(size, 1e-300)
    return (far * inner - near * outer) / (far - near), float(bend.max(initial=0.0))


def _with(x: Floats, j: int, value: float) -> Floats:
    changed = x.copy()
    changed[j] = value
    return changed


def inward_steps(x: Floats, lower: Floats, upper: Floats, lengths: Floats) -> Floats:
    """Steps of these lengths toward the farther bound, shortened to stay clear of it."""
    below, above = x - lower, upper - x
    steps = np.where(
        above >= below, np.minimum(lengths, above / 2), -np.minimum(lengths, below / 2)
    )
    return (x + steps) - x


class HessianRecovery:
    """Builds a sparse Hessian from its products with vectors.

    It assumes a diagonal until a random product says otherwise. It then finds the pattern with
    one product a variable, and from there on needs one for each group of columns that share no
    row (Curtis, Powell and Reid, 1974).
    """

    def __init__(self, size: int) -> None:
        self._pattern = sp.eye_array(size, format="csr")
        self._group = np.zeros(size, np.int64)
        self._weights = np.random.default_rng(0).uniform(0.3, 1.0, size)
        self._trusted_for, self._false_alarms = 0, 0

    def recover(
        self, product: Callable[[Floats], Floats], steps: Floats, noise: Floats
    ) -> SparseRows:
        """``product(v)`` is ``H v``, give or take ``noise``, for ``v`` between 0 and ``steps``."""
        inverse = np.divide(1.0, steps, out=np.zeros(len(steps)), where=steps != 0)
        if len(steps) <= FEW_VARIABLES:
            dense = np.array([product(v) for v in np.diag(steps)]).reshape(len(steps), len(steps))
            return SparseRows(self._symmetric(dense.T * inverse, steps))
        pattern, values = self._pattern, np.zeros(self._pattern.nnz)
        rows = np.repeat(np.arange(len(steps)), np.diff(pattern.indptr))
        by_group = np.argsort(self._group[pattern.indices], kind="stable")
        ends = np.cumsum(np.bincount(self._group[pattern.indices]))
        for group, places in enumerate(np.split(by_group, ends[:-1])):
            values[places] = product(steps * (self._group == group))[rows[places]]
        parts = values * inverse[pattern.indices], pattern.indices, pattern.indptr
        matrix = sp.csr_array(parts, pattern.shape, copy=True)
        self._trusted_for -= 1
        if self._trusted_for < 0 and pattern.nnz < len(steps) ** 2:
            probe = self._weights * steps
            error = np.abs(matrix @ probe - product(probe))
            if (error > 1e-2 * (abs(matrix) @ np.abs(probe)) + 4 * noise)[steps != 0].any():
                matrix = self._discover(product, steps, noise) * inverse
        return SparseRows(self._symmetric(sp.csr_array(matrix), steps))

    @staticmethod
    def _symmetric(matrix: sp.csr_array, steps: Floats) -> sp.csr_array:
        """Average the two estimates of each entry, trusting the one from the longer step more."""
        weight = np.abs(steps)
        if isinstance(matrix, np.ndarray):
            total = np.maximum(weight + weight[:, None], 1e-300)
            return (matrix * weight + (matrix * weight).T) / total
        weighted = sp.csr_array(matrix * weight)
        both = (weighted + weighted.T).tocoo()
        both.data /= np.maximum(weight[both.row] + weight[both.col], 1e-300)
        return both

    def _discover(
        self, product: Callable[[Floats], Floats], steps: Floats, noise: Floats
    ) -> sp.csr_array:
        rows, entries, start = [], [], [0]
        for j, step in enumerate(steps):
            column = product(_with(np.zeros(len(steps)), j, step)) if step else np.zeros(len(steps))
            rows.append(np.flatnonzero(np.abs(column) > noise))
            entries.append(column[rows[-1]])
            start.append(start[-1] + len(rows[-1]))
            if start[-1] > MOST_ENTRIES:
                raise TooDenseError(
                    f"the Hessian has over {MOST_ENTRIES:,} entries, too many to recover from "
                    "products: give hess, or use the quasi-Newton direction"
                )
        parts = np.concatenate(entries), np.concatenate(rows), start
        matrix = sp.csc_array(parts, self._pattern.shape).tocsr()
        pattern = sp.csr_array((self._pattern + abs(matrix) + abs(matrix.T)) != 0, dtype=float)
        if pattern.nnz == self._pattern.nnz:  # the products disagree by their error alone
            self._false_alarms += 1
            self._trusted_for = 2**self._false_alarms
        self._pattern, self._group = pattern, _group_columns(pattern)
        return matrix


def _group_columns(pattern: sp.csr_array) -> Ints:
    """Greedily number the columns of a symmetric pattern so that equal numbers share no row."""
    size = pattern.shape[0]
    if np.diff(pattern.indptr).max() > min(size / 3, 200):
        return np.arange(size)
    clashes, group = pattern @ pattern, np.full(size, -1)
    for j in range(size):
        taken = set(group[clashes.indices[clashes.indptr[j] : clashes.indptr[j + 1]]].tolist())
        group[j] = next(number for number in range(size) if number not in taken)
    return group
