"""Sparse Hessians that nobody gave: from products with vectors, or from values alone."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from nnclib._checks import Flags, Floats, Ints
from nnclib._runs import starts
from nnclib.linalg import SparseRows
from nnclib.solvers._evaluation.differences import (
    EPSILON,
    FEW_VARIABLES,
    MOST_ENTRIES,
    Differences,
    Stencil,
    moved,
    require_sparse,
    survey,
)
from nnclib.solvers._evaluation.sparsity import Pattern, find_pattern

# A check of the pattern fails when it leaves this share of the curvature unexplained.
UNEXPLAINED = 1e-2
# The rounding of a difference, relative to the numbers that it is made of.
ROUNDING = 16 * EPSILON
# An entry that needs its own call of the function is about this much dearer than one in a product.
COST_OF_A_CALL = 100
# A variable's step is stretched until its second difference is this many times the rounding, since
# one term of a long sum is otherwise lost. The limit is the root of the number of terms, or this.
CLEARANCE, MOST_STRETCH = 1e4, 50.0
# A pattern that keeps passing its check is trusted for up to this many Hessians between checks.
LONGEST_TRUST = 3
# This many columns tell whether a large Hessian is dense.
SAMPLED_COLUMNS = 9


def find_hessian_pattern(changes: Callable[[Ints], Flags], columns: Ints, size: int) -> Pattern:
    """``find_pattern``, unless a typical column shows at once that the Hessian is too dense."""
    if len(columns) ** 2 > MOST_ENTRIES:
        sample = np.random.default_rng(0).choice(columns, (SAMPLED_COLUMNS, 1))
        require_sparse(int(np.median([changes(each).sum() for each in sample])) * len(columns))
    return find_pattern(changes, columns, (size, size), require_sparse)


class _Alarm:
    """Checks of a pattern, which grow rarer while they pass, or fail by rounding alone."""

    def __init__(self) -> None:
        self._trusted_for = self._false_alarms = self._n_quiet = 0

    def is_due(self) -> bool:
        self._trusted_for -= 1
        return self._trusted_for < 0

    def was_quiet(self) -> None:
        self._trusted_for = min(self._n_quiet // 2, LONGEST_TRUST)
        self._n_quiet += 1

    def was_false(self) -> None:
        self._false_alarms += 1
        self._trusted_for = 2**self._false_alarms


class HessianRecovery:
    """Builds a sparse Hessian from one product for each group of columns that share no row.

    It assumes a diagonal until a random product says otherwise, and then looks for the pattern.
    """

    def __init__(self, size: int) -> None:
        self._weights, self._alarm = np.random.default_rng(0).uniform(0.3, 1.0, size), _Alarm()
        is_small, self._is_surveyed = size <= FEW_VARIABLES, False
        row, column = np.indices((size, size)).reshape(2, -1) if is_small else [np.arange(size)] * 2
        self._adopt(Pattern(row, column, (size, size)))

    def _adopt(self, found: Pattern) -> None:
        rows, columns = np.append(found.row, found.column), np.append(found.column, found.row)
        self._pattern = Pattern(rows, columns, found.shape)
        self._mirror = np.argsort(self._pattern.column, kind="stable")

    def recover(
        self,
        product: Callable[[Floats], Floats],
        steps: Floats,
        noise: Floats,
        likely_pattern: Callable[[], Pattern] | None = None,
    ) -> SparseRows:
        """``product(v)`` is ``H v``, give or take ``noise``, for ``v`` between 0 and ``steps``.

        ``likely_pattern`` replaces the diagonal when that fails. Later failures add what a search
        among these products finds.
        """
        size, probe = len(steps), self._weights * steps
        hessian = self._fill(product, steps)
        if len(self._pattern) == size**2 or not self._alarm.is_due():
            return hessian
        expected = product(probe)

        def is_explained() -> bool:
            terms, row = hessian.value * probe[hessian.index], self._pattern.row
            error = np.abs(np.bincount(row, terms, size) - expected)
            allowed = UNEXPLAINED * np.bincount(row, np.abs(terms), size) + 4 * noise
            return not (error > allowed)[steps != 0].any()

        def changes(columns: Ints) -> Flags:
            return (np.abs(product(moved(np.zeros(size), columns, probe))) > noise) & (steps != 0)

        if likely_pattern is not None and not self._is_surveyed and not is_explained():
            self._adopt(likely_pattern())
            hessian, self._is_surveyed = self._fill(product, steps), True
        if is_explained():
            self._alarm.was_quiet()
            return hessian
        found = find_hessian_pattern(changes, np.flatnonzero(steps), size)
        self._adopt(self._pattern | found)
        if len(self._pattern) > hessian.nonzeros:
            return self._fill(product, steps)
        self._alarm.was_false()
        return hessian

    def _fill(self, product: Callable[[Floats], Floats], steps: Floats) -> SparseRows:
        pattern, zeros = self._pattern, np.zeros(len(steps))
        change, step = np.zeros(len(pattern)), steps[pattern.column]
        groups = np.unique(pattern.group[pattern.column[step != 0]])
        pattern.gather(lambda columns: product(moved(zeros, columns, steps)), groups, change)
        # Average the two estimates of each entry, trusting the one from the longer step more.
        change, weight = np.where(step == 0, 0.0, change * np.sign(step)), np.abs(step)
        value = (change + change[self._mirror]) / np.maximum(weight + weight[self._mirror], 1e-300)
        return SparseRows.from_arrays(len(steps), pattern.start, pattern.column, value)


class SecondDifferences:
    """A black box's Hessian from its values, by way of its Jacobian's pattern.

    No row has two columns in one group, so moving two groups together gives one entry of every
    row's Hessian. That takes two calls for each group, and one for each pair that interacts.
    """

    def __init__(self, differences: Differences) -> None:
        self._differences, self._alarm = differences, _Alarm()
        self._pattern: Pattern | None = None
        self._stretch: Floats | None = None
        self._pairs: list[tuple[int, int]] = []
        # Entries once seen stay, as zeros if need be, so that factors can reuse their ordering.
        self._has_diagonal, self._has_pair = np.empty(0, bool), np.empty((0, 0), bool)

    def hessian(
        self, x: Floats, weights: Floats, size: Floats, lengths: Callable[[Any], Floats]
    ) -> SparseRows:
        """The Hessian of ``weights @ fun``, by steps of ``lengths(stretch)``."""
        differences = self._differences
        value, bounds = differences.fun(x), (differences.lower, differences.upper)
        pattern = differences.pattern(x, value, size)
        row, column, n_rows = pattern.row, pattern.column, len(value)
        most = np.clip(np.sqrt(pattern.n_groups), 1, MOST_STRETCH)
        if self._stretch is None:
            self._stretch = np.full(len(x), most)
        stencil = Stencil(x, *bounds, lengths(self._stretch))
        slope, curvature, change, _ = differences.parabolas(pattern, x, value, stencil)
        terms = (
            np.nan_to_num(np.abs(slope), posinf=0.0) * (np.abs(x) + np.abs(stencil.near))[column]
        )
        noise: Any = ROUNDING * (np.abs(value) + np.bincount(row, terms, n_rows))
        if pattern is not self._pattern:
            self._restart(pattern, *survey(x, *bounds, size), noise)
        alone = np.zeros((pattern.n_groups, n_rows))
        alone[pattern.group[column], row] = change

        def interactions(pairs: list[tuple[int, int]]) -> Floats:
            table = np.empty((len(pairs), n_rows))
            for place, (p, q) in enumerate(pairs):
                both = np.concatenate([pattern.members[p], pattern.members[q]])
                table[place] = differences.fun(moved(x, both, stencil.first)) - value
                table[place] -= alone[p] + alone[q]
            return table

        mixed = interactions(self._pairs)
        if (
            2 * len(self._pairs) < pattern.n_groups * (pattern.n_groups - 1)
            and self._alarm.is_due()
        ):
            together = differences.fun(moved(x, column, stencil.first)) - value
            error = np.abs(together - alone.sum(0) - mixed.sum(0))
            rounding = noise * np.sqrt(len(alone) + len(mixed))
            if (error > UNEXPLAINED * np.abs(mixed).sum(0) + rounding).any():
                found = self._add_pairs(self._interacting(pattern, x, stencil.first, noise))
                mixed = np.concatenate([mixed, interactions(found)])
                if not found:
                    self._alarm.was_false()
        bend, clearance = np.abs(curvature) * stencil.near[column] ** 2, np.full(len(x), 1e-300)
        np.fmax.at(clearance, column, bend / noise[row])
        self._stretch = np.clip(self._stretch * np.sqrt(CLEARANCE / clearance), 1, most)
        is_curved = ~(bend <= noise[row] / 4)
        is_mixed = ~(np.abs(mixed) <= noise / 4)
        self._has_diagonal |= is_curved
        self._has_pair |= is_mixed
        diagonal, mixed = np.where(is_curved, curvature, 0.0), np.where(is_mixed, mixed, 0.0)
        return self._assemble(pattern, diagonal * weights[row], mixed * weights, stencil.near)

    def _assemble(
        self, pattern: Pattern, diagonal: Floats, mixed: Floats, steps: Floats
    ) -> SparseRows:
        column_in = np.full((pattern.n_groups, pattern.shape[0]), -1)
        column_in[pattern.group[pattern.column], pattern.row] = pattern.column
        pair, row = np.nonzero(self._has_pair)
        ends = column_in[np.array(self._pairs, int).reshape(-1, 2)[pair].T, row]
        kept = ((ends >= 0) & (steps[ends] != 0)).all(0)
        (one, other), own = ends[:, kept], pattern.column[self._has_diagonal]
        across = mixed[pair[kept], row[kept]] / steps[one] / steps[other]
        rows, columns = np.concatenate([own, one, other]), np.concatenate([own, other, one])
        values = np.concatenate([diagonal[self._has_diagonal], across, across])
        order, start = np.argsort(rows, kind="stable"), starts(np.bincount(rows, None, len(steps)))
        return SparseRows.from_arrays(len(steps), start, columns[order], values[order])

    def _restart(self, pattern: Pattern, near: Floats, far: Floats, noise: Floats) -> None:
        require_sparse(pattern.n_groups * pattern.shape[0])
        self._pattern, self._pairs = None, []
        self._has_diagonal = np.zeros(len(pattern), bool)
        self._has_pair = np.zeros((0, pattern.shape[0]), bool)
        if pattern.n_groups <= FEW_VARIABLES:
            self._add_pairs((p, q) for q in range(pattern.n_groups) for p in range(q))
        else:
            self._add_pairs(self._interacting(pattern, near, far, noise))
        self._pattern = pattern

    def _add_pairs(self, pairs: Iterator[tuple[int, int]]) -> list[tuple[int, int]]:
        known, found, n_rows = set(self._pairs), [], self._has_pair.shape[1]
        for pair in pairs:
            if pair not in known:
                found.append(pair)
                require_sparse(2 * (len(known) + len(found)), max(COST_OF_A_CALL, n_rows // 10))
        self._pairs += found
        self._has_pair = np.pad(self._has_pair, ((0, len(found)), (0, 0)))
        return found

    def _interacting(
        self, pattern: Pattern, x: Floats, to: Floats, noise: Floats
    ) -> Iterator[tuple[int, int]]:
        """The pairs of groups whose moves from ``x`` toward ``to`` do not add up, by bisection."""
        group = pattern.group

        def value(*spans: range) -> Floats:
            inside = np.zeros(len(x), bool)
            for span in spans:
                inside |= (group >= span.start) & (group < span.stop)
            return self._differences.fun(np.where(inside, to, x))

        alone, base = cache(value), value()

        def between(one: range, other: range) -> Iterator[tuple[int, int]]:
            is_one_span = one.stop == other.start
            both = alone(range(one.start, other.stop)) if is_one_span else value(one, other)
            parts = np.array([both, -alone(one), -alone(other), base])
            if not (np.abs(parts.sum(0)) > noise + ROUNDING * np.abs(parts).max(0)).any():
                return
            if len(one) == len(other) == 1:
                yield one.start, other.start
            elif len(one) > len(other):
                for half in _halves(one):
                    yield from between(half, other)
            else:
                for half in _halves(other):
                    yield from between(one, half)

        def within(span: range) -> Iterator[tuple[int, int]]:
            if len(span) > 1:
                yield from between(*_halves(span))
                for half in _halves(span):
                    yield from within(half)

        return within(range(pattern.n_groups))


def _halves(span: range) -> tuple[range, range]:
    return span[: len(span) // 2], span[len(span) // 2 :]
