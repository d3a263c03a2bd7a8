"""First derivatives by finite differences that never step outside the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib.linalg import SparseRows
from nnclib.solvers._evaluation.sparsity import Pattern, find_pattern

EPSILON = float(np.finfo(float).eps)
# These steps balance truncation against rounding, for differences of second and of first order.
CENTRAL_STEP = EPSILON ** (1 / 3)
FORWARD_STEP = EPSILON ** (1 / 2)
# A pattern is sought this share of each variable's size away from a start, where much vanishes.
SURVEY_STEP = 1e-2
# A second difference this large, relative to the values, is well clear of their rounding.
VISIBLE_BEND = 5e3 * EPSILON
# One this large shows that the function varies on a far smaller scale than the variable's size.
SHARP_BEND = 1e-7
# A change that the Jacobian fails to predict by this much, relative to the values and to the
# second difference, may come from an entry that the pattern lacks.
UNEXPLAINED, UNEXPLAINED_BEND = 1e3 * EPSILON, 1e-3
# One random direction can miss a small entry, if it happens to move two columns alike.
TRIALS = 2
# Up to this many variables, differencing every column costs less than finding a pattern.
FEW_VARIABLES = 6
MOST_ENTRIES = 4_000_000


class TooDenseError(MemoryError):
    """A Hessian has too many entries to recover."""


def require_sparse(n_entries: int, cost: int = 1) -> None:
    """Give up on a Hessian with this many entries, each ``cost`` times as dear as usual."""
    if n_entries * cost > MOST_ENTRIES:
        raise TooDenseError(
            f"the Hessian has over {MOST_ENTRIES // cost:,} entries, too many to recover: "
            "give hess, or use the quasi-Newton direction"
        )


def inward_steps(x: Floats, lower: Floats, upper: Floats, lengths: Floats) -> Floats:
    """Steps of these lengths toward the farther bound, shortened to stay clear of it."""
    below, above = x - lower, upper - x
    steps = np.where(
        above >= below, np.minimum(lengths, above / 2), -np.minimum(lengths, below / 2)
    )
    return (x + steps) - x


def survey(
    x: Floats, lower: Floats, upper: Floats, size: Floats, step: float = SURVEY_STEP
) -> tuple[Floats, Floats]:
    """Two irregular points near ``x``, off every bound, so that nothing there is 0 by chance."""
    lengths = step * np.minimum(size, upper - lower)
    shares = np.random.default_rng(0).uniform(0.5, 1.0, (2, len(x)))
    near = x + shares[0] * inward_steps(x, lower, upper, lengths)
    return near, near + shares[1] * inward_steps(near, lower, upper, lengths)


def moved(x: Floats, columns: Ints, to: Floats) -> Floats:
    """``x``, with some entries taken from another point."""
    point = x.copy()
    point[columns] = to[columns]
    return point


class Stencil:
    """Two more values for each variable: one to each side of ``x``, or by a bound two inward."""

    def __init__(self, x: Floats, lower: Floats, upper: Floats, lengths: Floats) -> None:
        is_central = np.minimum(x - lower, upper - x) >= lengths
        step = np.where(is_central, lengths, inward_steps(x, lower, upper, lengths))
        self.first = np.minimum(np.maximum(x + step, lower), upper)
        self.second = np.minimum(np.maximum(x + np.where(is_central, -1, 2) * step, lower), upper)
        self.near, self.far = self.first - x, self.second - x


class Parabolas(NamedTuple):
    """For each entry of a pattern, the parabola through a stencil's three points."""

    slope: Floats
    curvature: Floats
    change: Floats
    """From ``x`` to the stencil's first point."""
    is_outside: bool
    """Whether a row changed that the pattern says should not."""


def _stretches(
    pattern: Pattern, value: Floats, slope: Floats, curvature: Floats, size: Floats
) -> Floats:
    """How many times longer than usual each variable's next step should be.

    One term of a long sum carries the rounding of the whole, but only its own truncation. They
    balance at the cube root of the sum over the term, which counts as at most the number of terms.
    """
    reach, n_terms = size[pattern.column], np.diff(pattern.start)[pattern.row]
    term = (np.abs(slope) + np.abs(curvature) * reach) * reach
    ratio = np.fmin(np.abs(value)[pattern.row] / np.maximum(term, 1e-300), n_terms)
    np.minimum.at(least := np.full(len(size), np.inf), pattern.column, ratio)
    return np.cbrt(np.where((least > 1) & (least < np.inf), least, 1.0))


class Differences:
    """The Jacobian of a black box to second order, in two calls for each group of columns.

    A pattern that was given or found may lack an entry that matters at another point. So every
    Jacobian is verified, in six more calls, and the pattern grows when that fails. A fixed
    variable's column is empty.
    """

    def __init__(
        self,
        fun: Callable[[Floats], Floats],
        lower: Floats,
        upper: Floats,
        pattern: Pattern | None = None,
    ) -> None:
        self.fun, self.lower, self.upper = fun, lower, upper
        self._free, self._random = np.flatnonzero(lower < upper), np.random.default_rng(0)
        # Equal steps in a group's columns could cancel, and hide that a row depends on them.
        self._uneven = self._random.uniform(0.8, 1.2, len(lower))
        self._stretch, self._pattern = np.ones(len(lower)), pattern
        if pattern is not None:
            kept = (lower < upper)[pattern.column]
            self._pattern = Pattern(pattern.row[kept], pattern.column[kept], pattern.shape)

    def pattern(self, x: Floats, value: Floats, size: Floats) -> Pattern:
        """The pattern so far, which the first call looks for near ``x``."""
        if self._pattern is None and len(self._free) <= FEW_VARIABLES:
            row, place = np.indices((len(value), len(self._free))).reshape(2, -1)
            self._pattern = Pattern(row, self._free[place], (len(value), len(x)))
        elif self._pattern is None:
            near, far = survey(x, self.lower, self.upper, size)
            self._pattern = self._search(near, self.fun(near), [far])
        return self._pattern

    def _search(self, x: Floats, value: Floats, ends: list[Floats]) -> Pattern:
        is_known = np.isfinite(value)

        def changes(columns: Ints) -> Flags:
            differs = self.fun(moved(x, columns, ends[0])) != value
            for end in ends[1:]:
                differs |= self.fun(moved(x, columns, end)) != value
            return differs & is_known

        return find_pattern(changes, self._free, (len(value), len(x)))

    def jacobian(self, x: Floats, size: Floats) -> SparseRows:
        """The Jacobian at ``x``, where the variables have the scale ``size``."""
        value = self.fun(x)
        pattern = self.pattern(x, value, size)
        slope, stencil, is_doubtful = self._slopes(pattern, x, value, size)
        if is_doubtful:
            wider = pattern | self._search(x, value, [stencil.first, stencil.second])
            if len(wider) > len(pattern):
                self._pattern = pattern = wider
                slope = self._slopes(pattern, x, value, size)[0]
        return SparseRows.from_arrays(len(x), pattern.start, pattern.column, slope)

    def _slopes(
        self, pattern: Pattern, x: Floats, value: Floats, size: Floats
    ) -> tuple[Floats, Stencil, bool]:
        stretch, column = self._stretch, pattern.column
        lengths = CENTRAL_STEP * stretch * size * self._uneven
        stencil = usual = Stencil(x, self.lower, self.upper, lengths)
        slope, curvature, _, is_outside = self.parabolas(pattern, x, value, stencil)
        # Near a bound, x log x and its like bend too sharply for the usual step. Elsewhere a step
        # is shortened once at most, since values near 0 may hide the size of their terms.
        is_near_bound = np.minimum(x - self.lower, self.upper - x) < 1e4 * lengths / stretch
        for elsewhere in SHARP_BEND, np.inf, np.inf:
            reach = (np.abs(x) + lengths / stretch / CENTRAL_STEP)[column]
            scale = np.maximum(2 * np.abs(value)[pattern.row] + np.abs(slope) * reach, 1e-300)
            change = np.abs(curvature * (stencil.near * (stencil.far - stencil.near))[column]) / 2
            limit = np.where(is_near_bound[column], 4 * VISIBLE_BEND, elsewhere)
            sharp = np.flatnonzero(change > limit * scale)
            if not len(sharp):
                break
            np.maximum.at(bend := np.zeros(len(x)), column[sharp], (change / scale)[sharp])
            lengths[bend > 0] *= np.maximum(np.sqrt(VISIBLE_BEND / bend[bend > 0]), 0.03)
            stencil = Stencil(x, self.lower, self.upper, lengths)
            again = self.parabolas(pattern, x, value, stencil, np.unique(pattern.group[bend > 0]))
            # The shorter step's rounding shows in its curvature. It must not explain the change.
            rounding = np.abs((again.curvature - curvature) * stencil.near[column])
            is_better = is_near_bound[column] | (np.abs(again.slope - slope) > 4 * rounding)
            redone = (bend[column] > 0) & is_better
            slope[redone], curvature[redone] = again.slope[redone], again.curvature[redone]
        self._stretch = _stretches(pattern, value, slope, curvature, size)
        lengths /= stretch
        is_doubtful = (
            is_outside
            or self._feels_empty_columns(pattern, x, value, usual)
            or any(self._mispredicts(pattern, x, value, slope, lengths) for _ in range(TRIALS))
        )
        return slope, usual, is_doubtful and bool(np.isfinite(value).all())

    def parabolas(
        self,
        pattern: Pattern,
        x: Floats,
        value: Floats,
        stencil: Stencil,
        groups: Ints | None = None,
    ) -> Parabolas:
        """Difference the entries of some groups, by default all."""
        groups = np.arange(pattern.n_groups) if groups is None else groups
        inner, outer = np.zeros((2, len(pattern)))
        is_outside = pattern.gather(
            lambda columns: self.fun(moved(x, columns, stencil.first)) - value, groups, inner
        ) | pattern.gather(
            lambda columns: self.fun(moved(x, columns, stencil.second)) - value, groups, outer
        )
        near, far = stencil.near[pattern.column], stencil.far[pattern.column]
        # Bounds a few roundings apart leave room for a chord at most.
        chord = np.divide(outer, far, out=np.zeros(len(far)), where=far != 0)
        is_full = (near != 0) & (far != 0) & (near != far)
        half = np.where(is_full, (chord - inner / near) / (far - near), 0.0)
        slope = chord - half * far
        # A power of x is flat at 0. Its error would pass for a slope, and for the scale of costs.
        is_origin = (x[pattern.column] == 0) & (value[pattern.row] == 0)
        slope[is_origin & (np.abs(slope) < np.abs(half * far))] = 0.0
        return Parabolas(slope, 2 * half, inner, is_outside)

    def _feels_empty_columns(
        self, pattern: Pattern, x: Floats, value: Floats, stencil: Stencil
    ) -> bool:
        empty = self._free[pattern.group[self._free] < 0]
        ends = (stencil.first, stencil.second) if len(empty) else ()
        return any((self.fun(moved(x, empty, end)) != value).any() for end in ends)

    def _mispredicts(
        self, pattern: Pattern, x: Floats, value: Floats, slope: Floats, lengths: Floats
    ) -> bool:
        """Whether a random direction shows that an entry holds another of its group's slope."""
        if pattern.n_groups == pattern.n_columns_used:
            return False
        room = inward_steps(x, self.lower, self.upper, lengths)
        step = (x + self._random.uniform(0.1, 0.9, len(x)) * room) - x
        once = self.fun(x + step) - value
        twice = self.fun(np.minimum(np.maximum(x + 2 * step, self.lower), self.upper)) - value
        predicted = np.bincount(pattern.row, slope * step[pattern.column], len(value))
        reach = (np.abs(x) + lengths / CENTRAL_STEP)[pattern.column]
        magnitude = np.abs(value) + np.bincount(pattern.row, np.abs(slope) * reach, len(value))
        allowed = UNEXPLAINED * magnitude + UNEXPLAINED_BEND * np.abs(twice - 2 * once)
        return bool((np.abs(2 * once - twice / 2 - predicted) > allowed).any())
