"""Minimum-cost flow problems from NetworkX graphs. NetworkX itself is never imported."""

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from nnclib.network import Network
from nnclib.solvers import Problem, Quadratic, Result

Edge = tuple[Hashable, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class GraphSolution:
    """A result in the graph's own terms.

    - ``flow``: by edge, ``(u, v)`` or in a multigraph ``(u, v, key)``.
    - ``flow_dict``: the same, nested as ``networkx.min_cost_flow`` returns it.
    - ``price``: by node, the change in cost per unit of demand. Only differences count.
    """

    cost: float
    flow: dict[Edge, float]
    flow_dict: dict[Hashable, dict[Hashable, Any]]
    price: dict[Hashable, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class GraphModel:
    """A graph's ``problem``, whose node i is ``nodes[i]`` and whose arc j is ``edges[j]``."""

    problem: Problem
    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]

    def solution(self, result: Result) -> GraphSolution:
        """Flows and prices by name, from a result of any problem on ``problem.network``."""
        flow = dict(zip(self.edges, result.x.tolist(), strict=True))
        nested: dict[Hashable, dict[Hashable, Any]] = {node: {} for node in self.nodes}
        for (start, end, *key), amount in flow.items():
            if key:
                nested[start].setdefault(end, {})[key[0]] = amount
            else:
                nested[start][end] = amount
        price = dict(zip(self.nodes, (0.0 - result.node_prices).tolist(), strict=True))
        return GraphSolution(cost=result.fun, flow=flow, flow_dict=nested, price=price)


def from_networkx(
    graph: Any, demand: str = "demand", capacity: str = "capacity", weight: str = "weight"
) -> GraphModel:
    """The minimum-cost flow problem of a ``DiGraph`` or ``MultiDiGraph``.

    The arguments name attributes, as in ``networkx.min_cost_flow``. A node's ``demand`` is inflow
    minus outflow, by default 0. An edge's ``capacity`` is by default unlimited, and its
    ``weight``, the cost of a unit, 0. Any of them may be fractional.
    """
    if not hasattr(graph, "is_directed"):
        raise TypeError(f"graph must be a NetworkX graph, not {type(graph).__name__}")
    if not graph.is_directed():
        raise TypeError("the graph is undirected; graph.to_directed() gives an edge each way")
    node_names = [f"node {node!r}" for node in graph]
    supply = [
        -_attribute(name, data, demand, 0.0)
        for name, (_, data) in zip(node_names, graph.nodes(data=True), strict=True)
    ]
    listed = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    edges, arc_names, upper, cost = [], [], [], []
    for *edge, data in listed:
        edges.append(tuple(edge))
        arc_names.append(name := f"edge {edges[-1]!r}")
        cost.append(_attribute(name, data, weight, 0.0))
        upper.append(_attribute(name, data, capacity, math.inf))
        if upper[-1] < 0:
            raise ValueError(f"{name}: {capacity} {upper[-1]:g} is negative")
    position = {node: number for number, node in enumerate(graph)}
    tail, head = ([position[edge[end]] for edge in edges] for end in (0, 1))
    network = Network(tail, head, supply, 0.0, upper, node_names, arc_names)
    problem = Problem(network, Quadratic(cost))
    return GraphModel(problem=problem, nodes=tuple(position), edges=tuple(edges))


def _attribute(owner: str, data: Mapping[str, Any], name: str, default: float) -> float:
    value = data.get(name, default)
    is_number = isinstance(value, numbers.Real | Decimal)
    if not (is_number and (math.isfinite(value) or value == default)):
        raise ValueError(f"{owner}: {name} is {value!r}, but must be a finite number")
    return float(value)
