"""The gradient, Jacobian and Hessian of an expression graph.

Each node's sparse gradient is a row of a matrix G, which one forward sweep fills, and whose last
rows are the Jacobian. One reverse sweep gives the adjoints. The Hessian is then the sum, over the
nodes with curvature, of adjoint times second derivative times the outer product of the children's
rows. The patterns are found once, and hold for every point and every branch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnclib._autodiff import sweeps
from nnclib._autodiff.graph import FIRST_VARIABLE, Expressions
from nnclib._autodiff.sweeps import LINEAR, PRODUCT, SELECT
from nnclib._checks import Flags, Floats, Ints
from nnclib._runs import runs, starts

# A matrix may have this many entries for each edge of the graph, or the second number in all.
# Beyond that the gradients are nearly dense, and one sweep for each row or column is cheaper.
MOST_FILL, ALWAYS_AFFORDABLE = 30, 4_000_000


class Rows(NamedTuple):
    """A matrix in compressed rows."""

    start: Ints
    columns: Ints
    value: Floats


class _HessianPlan(NamedTuple):
    """Row i adds up rows ``partner`` of G, times the curvature of ``node`` and G's ``entry``."""

    start: Ints
    node: Ints
    entry: Ints
    partner: Ints
    pattern: Rows


class Derivatives:
    """The workspace in which one solve differentiates ``Expressions``."""

    def __init__(self, expressions: Expressions) -> None:
        self.expressions = graph = expressions
        self._edges = graph.first, graph.op, graph.start, graph.child
        self._variables = slice(FIRST_VARIABLE, graph.first)
        self._value, self._bend = np.zeros((2, len(graph.op)))
        self._slope, self._zeros = graph.weight.copy(), np.zeros(graph.n_variables)
        self._is_switch = graph.op >= SELECT
        self._room = max(MOST_FILL * len(graph.child), ALWAYS_AFFORDABLE)
        # A product curves in (a, b) and (b, a), and a function of one argument in (a, a).
        curved = np.flatnonzero((graph.op >= PRODUCT) & ~self._is_switch)
        products = curved[graph.op[curved] == PRODUCT]
        self._curved = np.concatenate([curved, products])
        ends = graph.start[curved], graph.start[products + 1] - 1
        self._left = graph.child[np.concatenate(ends)]
        ends = graph.start[curved + 1] - 1, graph.start[products]
        self._right = graph.child[np.concatenate(ends)]
        self._gradients = self._plan_gradients()
        self._plan: _HessianPlan | None = None
        self._is_planned = self._is_current = self._has_gradients = False

    def move_to(self, x: Floats, beside: Callable[[Floats], Floats] | None = None) -> None:
        """Set the point of all that follows. A kink counts on the side where ``beside(x)`` is."""
        if self._is_current and (self._value[self._variables] == x).all():
            return
        if self._evaluate(x, False) and beside is not None and ((near := beside(x)) != x).any():
            self._evaluate(near, False)
            self._evaluate(x, True)
        self._is_current, self._has_gradients = beside is not None, False

    def _evaluate(self, x: Floats, keep_ties: bool) -> bool:
        graph = self.expressions
        self._value[self._variables] = x
        nodes = graph.first, graph.op, graph.parameter, graph.start, graph.child
        return sweeps.evaluate(*nodes, self._value, self._slope, self._bend, keep_ties)

    def value(self) -> Floats:
        """The outputs."""
        return self._value[self.expressions.outputs].copy()

    def magnitude(self) -> Floats:
        """For each output, the size of the numbers whose rounding it carries."""
        size = np.abs(self._value)
        sweeps.push_forward(*self._edges, np.abs(self._slope), size)
        return size[self.expressions.outputs]

    def gradient(self, weights: Floats) -> Floats:
        """The gradient of ``weights @ outputs``."""
        return self._adjoints(weights)[0][self._variables]

    def _adjoints(self, weights: Floats) -> tuple[Floats, Flags]:
        adjoint = np.zeros(len(self._value))
        adjoint[self.expressions.outputs] = weights
        reached = adjoint != 0
        sweeps.pull_back(*self._edges, self._slope, adjoint, reached)
        return adjoint, reached

    def jacobian(self) -> Rows:
        """The Jacobian of the outputs."""
        graph = self.expressions
        if self._gradients is None:
            return self._jacobian_by_rows()
        start, columns, value = self._fill_gradients()
        start = start[graph.outputs.start :]
        entries = slice(start[0], start[-1])
        return Rows(start - start[0], columns[entries].copy(), value[entries].copy())

    def _jacobian_by_rows(self) -> Rows:
        columns, values, rows = [], [], np.arange(self.expressions.n_outputs)
        for row in rows:
            gradient = self.gradient(1.0 * (rows == row))
            columns.append(np.flatnonzero(gradient))
            values.append(gradient[columns[-1]])
        start = starts(np.array([len(each) for each in columns]))
        return Rows(start, np.concatenate(columns), np.concatenate(values))

    def hessian(self, weights: Floats) -> Rows | None:
        """The Hessian of ``weights @ outputs``, or None if products with it are the better way."""
        if not self._is_planned:
            self._plan, self._is_planned = self._plan_hessian(), True
        if (plan := self._plan) is None:
            return None
        gradients, curvature = self._fill_gradients(), self._curvature(weights)[0][plan.node]
        factor = np.where(curvature == 0, 0.0, curvature * gradients.value[plan.entry])
        start, columns, value = plan.pattern
        hessian = Rows(start.copy(), columns.copy(), np.empty_like(value))
        sums = np.ones(len(self._zeros), bool), plan.start, plan.partner, factor
        sweeps.combine_rows(0, *sums, *gradients, *hessian, self._zeros)
        return hessian

    def hessian_times(self, weights: Floats) -> Callable[[Floats], Floats]:
        """The product with the Hessian of ``weights @ outputs``, in two sweeps."""
        curvature, reached = self._curvature(weights)
        bent = np.flatnonzero(curvature[self._curved])
        factor, left, right = curvature[self._curved[bent]], self._left[bent], self._right[bent]
        slope = self._slope.copy()

        def product(vector: Floats) -> Floats:
            tangent = np.zeros(len(reached))
            tangent[self._variables] = vector
            sweeps.push_forward(*self._edges, slope, tangent)
            adjoint = np.bincount(left, factor * tangent[right], len(reached)).astype(float)
            sweeps.pull_back(*self._edges, slope, adjoint, reached)
            return adjoint[self._variables]

        return product

    def _curvature(self, weights: Floats) -> tuple[Floats, Flags]:
        adjoint, reached = self._adjoints(weights)
        return np.where(adjoint == 0, 0.0, adjoint * self._bend), reached

    def _fill_gradients(self) -> Rows:
        graph, gradients = self.expressions, self._gradients
        assert gradients is not None
        if not self._has_gradients:
            sums = graph.first, self._is_switch, graph.start, graph.child, self._slope
            sweeps.combine_rows(*sums, *gradients, *gradients, self._zeros)
            self._has_gradients = True
        return gradients

    def _plan_gradients(self) -> Rows | None:
        graph = self.expressions
        start = np.zeros(len(graph.op) + 1, np.int64)
        start[FIRST_VARIABLE : graph.first + 1] = np.arange(graph.n_variables + 1)
        return self._unite(*self._edges, start, np.arange(graph.n_variables), None)

    def _plan_hessian(self) -> _HessianPlan | None:
        if (gradients := self._gradients) is None:
            return None
        size, count = len(self._zeros), np.diff(gradients.start)
        lengths = count[self._left] * (count[self._right] > 0)
        # Two sweeps for each variable would give the whole Hessian too.
        if lengths @ count[self._right] > max(2 * size * len(self._slope), ALWAYS_AFFORDABLE):
            return None
        entry = runs(gradients.start[self._left], lengths)
        order = np.argsort(gradients.columns[entry], kind="stable")
        term, entry = np.repeat(np.arange(len(lengths)), lengths)[order], entry[order]
        start, partner = (
            starts(np.bincount(gradients.columns[entry], None, size)),
            self._right[term],
        )
        empty = np.zeros(size + 1, np.int64), np.empty(0, np.int64)
        pattern = self._unite(0, np.full(size, LINEAR), start, partner, *empty, gradients)
        return pattern and _HessianPlan(start, self._curved[term], entry, partner, pattern)

    def _unite(
        self,
        row: int,
        op: Ints,
        start: Ints,
        child: Ints,
        out_start: Ints,
        columns: Ints,
        source: Rows | None,
    ) -> Rows | None:
        """Extend a pattern by sums of rows of ``source``, or of itself. None if it is too dense."""
        seen_in = np.full(len(self._zeros), -1)
        while row < len(op):
            if out_start[row] > self._room:
                return None
            room = max(len(columns), 2 * len(child)) + len(seen_in)
            columns = np.concatenate([columns, np.empty(room, np.int64)])
            read = (out_start, columns) if source is None else source[:2]
            row = sweeps.unite_rows(row, op, start, child, *read, out_start, columns, seen_in)
        return Rows(out_start, columns[: out_start[-1]], np.ones(out_start[-1]))
