"""An expression graph of scalars, which grows by a node or by a whole array of them at a time."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnclib._autodiff.sweeps import (
    INPUT,
    LINEAR,
    POWER,
    PRODUCT,
    evaluate,
    find_owners,
    push_forward,
)
from nnclib._checks import Flags, Floats, Ints
from nnclib._runs import starts

# Node 0 is the constant 0, so NumPy's padding with zeros means the same for an array of nodes.
# Variable j is node j + 1.
ZERO, FIRST_VARIABLE = 0, 1


@dataclass(frozen=True, eq=False)
class Expressions:
    """A finished graph, whose last ``n_outputs`` nodes are a function of the variables.

    It never changes, so threads may share it. The arrays are those of ``sweeps``.
    """

    n_variables: int
    n_outputs: int
    op: Ints
    parameter: Floats
    start: Ints
    child: Ints
    weight: Floats

    @property
    def first(self) -> int:
        """The first node that is computed."""
        return FIRST_VARIABLE + self.n_variables

    @property
    def outputs(self) -> slice:
        """The nodes that hold the function's value."""
        return slice(len(self.op) - self.n_outputs, len(self.op))

    def __call__(self, x: Floats) -> Floats:
        value, bend = np.zeros((2, len(self.op)))
        value[FIRST_VARIABLE : self.first] = x
        nodes = self.first, self.op, self.parameter, self.start, self.child
        evaluate(*nodes, value, self.weight.copy(), bend, False)
        return value[self.outputs].copy()

    def count_beneath(self, is_marked: Flags) -> Floats:
        """For each node, the number of paths down to a marked node, which may be itself."""
        count, ones = is_marked.astype(np.float64), np.ones(len(self.child))
        push_forward(self.first, self.op, self.start, self.child, ones, count)
        return count

    def is_affine(self) -> Flags:
        """For each output, whether it is built from sums alone."""
        return self.count_beneath(self.op > LINEAR)[self.outputs] == 0

    def is_quadratic(self) -> bool:
        """Whether the graph's form shows every output to be a polynomial of degree 2 or less."""
        is_square = (self.op == PRODUCT) | ((self.op == POWER) & (self.parameter == 2))
        is_polynomial = (is_square | (self.op <= LINEAR)).all()
        return bool(is_polynomial and (self.count_beneath(is_square)[is_square] == 1).all())


class Graph:
    """A graph under construction. Each method returns the numbers of the nodes that it adds."""

    def __init__(self, n_variables: int) -> None:
        self.n_variables, size = n_variables, FIRST_VARIABLE + n_variables
        self._op, self._count = array("q", [INPUT]) * size, array("q", [0]) * size
        self._parameter = array("d", [0.0]) * size
        self._child, self._weight = array("q"), array("d")

    @property
    def next_node(self) -> int:
        """The number that the next node will get."""
        return len(self._op)

    def add(
        self, op: int, parameter: float, children: Sequence[int], weights: Sequence[float]
    ) -> int:
        """One node. The weights of a node that is not linear are 1."""
        self._op.append(op)
        self._parameter.append(parameter)
        self._count.append(len(children))
        self._child.extend(children)
        self._weight.extend(weights)
        return len(self._op) - 1

    def add_many(
        self, op: int, shape: tuple[int, ...], parameter: Any, count: Any, child: Any, weight: Any
    ) -> Ints:
        """An array of nodes, each with the next ``count`` of the children and their weights."""
        first = len(self._op)
        self._parameter.frombytes(_spread(parameter, shape, np.float64))
        self._count.frombytes(_spread(count, shape, np.int64))
        self._op.extend(array("q", [op]) * (len(self._count) - first))
        self._child.frombytes(_spread(child, child.shape, np.int64))
        self._weight.frombytes(_spread(weight, child.shape, np.float64))
        return np.arange(first, len(self._op)).reshape(shape)

    def apply(
        self, op: int, parameter: Any, children: Sequence[Any], weights: Sequence[Any] = ()
    ) -> Any:
        """An operation on each element of arrays of nodes, with NumPy's broadcasting."""
        weights = weights or (1.0,) * len(children)
        shape = np.broadcast(parameter, *children, *weights).shape
        if not shape:
            return np.int64(self.add(op, parameter, children, weights))
        edges = *shape, len(children)
        child, weight = np.empty(edges, np.int64), np.empty(edges)
        for place, each in enumerate(children):
            child[..., place], weight[..., place] = each, weights[place]
        return self.add_many(op, shape, parameter, len(children), child, weight)

    def constants(self, nodes: Any) -> Any:
        """The values of nodes if all of them are constants, and otherwise None."""
        # The first alone nearly always settles it.
        if nodes.size and (self._count[first := nodes.item(0)] or 0 < first <= self.n_variables):
            return None
        is_variable = (nodes >= FIRST_VARIABLE) & (nodes < FIRST_VARIABLE + self.n_variables)
        if (is_variable | (np.frombuffer(self._count, np.int64)[nodes] > 0)).any():
            return None
        return np.frombuffer(self._parameter)[nodes]

    def finish(self, outputs: Ints) -> Expressions:
        """The graph of ``outputs`` alone, with each chain of sums merged into one node.

        Otherwise a sum built term by term would keep a gradient for each of its partial sums.
        """
        self.apply(LINEAR, 0.0, [outputs])
        op, count, child = (np.array(each) for each in (self._op, self._count, self._child))
        parameter, weight, size = np.array(self._parameter), np.array(self._weight), len(op)
        start = starts(count)
        # The square of a norm is a sum. Its root would make the Hessian dense, and NaN at zero.
        squares = np.flatnonzero((op == POWER) & (parameter == 2))
        roots = child[start[squares]]
        undone = (op[roots] == POWER) & (parameter[roots] == 0.5)
        squares, roots = squares[undone], roots[undone]
        op[squares], parameter[squares], child[start[squares]] = LINEAR, 0.0, child[start[roots]]
        uses, owner, share = np.zeros(size, np.int64), np.empty(size, np.int64), np.zeros(size)
        uses[: FIRST_VARIABLE + self.n_variables] = uses[size - len(outputs) :] = 2
        find_owners(op, start, child, weight, uses, owner, share)
        stays, needed = owner == np.arange(size), np.flatnonzero(uses)
        number = stays.cumsum() - 1
        parent = np.repeat(np.arange(size), count)
        edges = np.flatnonzero((owner[parent] >= 0) & stays[child] & (weight != 0))
        edges = edges[np.argsort(owner[parent[edges]], kind="stable")]
        parent, n_nodes = parent[edges], number[-1] + 1
        constants = share[needed] * parameter[needed]
        merged: Any = np.bincount(number[owner[needed]], constants, n_nodes)
        return Expressions(
            n_variables=self.n_variables,
            n_outputs=len(outputs),
            op=op[stays],
            parameter=merged,
            start=starts(np.bincount(number[owner[parent]], minlength=n_nodes)),
            child=number[child[edges]],
            weight=share[parent] * weight[edges],
        )


def _spread(values: Any, shape: tuple[int, ...], dtype: type) -> bytes:
    full: Any = np.empty(shape, dtype)
    full[...] = values
    return full.tobytes()
