import networkx as nx
import numpy as np
import pytest

from nnclib import Problem, Quadratic, from_networkx, solve


def random_graph(kind, seed):
    random = np.random.default_rng(seed)
    nodes = ["a", ("b", 1), 7, -1, 2.5, frozenset([1])]
    graph = kind()
    demand = random.integers(-5, 6, 5).tolist()
    for node, amount in zip(nodes, [*demand, -sum(demand)], strict=True):
        graph.add_node(node, demand=amount)
    for start, end, capacity, weight in random.integers(
        [0, 0, 0, -3], [6, 6, 9, 9], (20, 4)
    ).tolist():
        graph.add_edge(nodes[start], nodes[end], capacity=capacity, weight=weight)
    for node in nodes:
        graph.add_edges_from([(node, "hub"), ("hub", node)], weight=20)
    return graph


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("seed", range(10))
def test_the_cost_is_that_of_the_network_simplex_in_networkx(kind, seed):
    graph = random_graph(kind, seed)
    model = from_networkx(graph)
    solution = model.solution(solve(model.problem))
    assert solution.cost == nx.network_simplex(graph)[0]
    assert solution.cost == sum(graph.edges[e]["weight"] * f for e, f in solution.flow.items())


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiDiGraph])
def test_flows_come_back_as_networkx_gives_them(kind):
    graph = kind([("s", "m", {"km": 1, "seats": 3}), ("m", "t"), ("s", "t", {"km": 4})])
    nx.set_node_attributes(graph, {"s": -5, "t": 5}, "need")
    names = {"demand": "need", "capacity": "seats", "weight": "km"}
    model = from_networkx(graph, **names)
    solution = model.solution(solve(model.problem))
    assert solution.flow_dict == nx.min_cost_flow(graph, **names)
    assert solution.price["t"] - solution.price["s"] == 4


def test_the_network_takes_any_other_objective():
    graph = nx.MultiDiGraph([(0, 1, "thin", {}), (0, 1, "thick", {})])
    nx.set_node_attributes(graph, {0: -0.9, 1: 0.9}, "demand")
    model = from_networkx(graph)
    result = solve(Problem(model.problem.network, Quadratic([0, 0], [2, 1])))
    assert model.solution(result).flow == pytest.approx({(0, 1, "thin"): 0.3, (0, 1, "thick"): 0.6})


def test_an_empty_graph_costs_nothing():
    assert solve(from_networkx(nx.DiGraph()).problem).fun == 0


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.Graph([(1, 2)]), "undirected"),
        ({1: [2]}, "must be a NetworkX graph"),
        (nx.DiGraph([("a", "b", {"weight": "3"})]), r"edge \('a', 'b'\): weight is '3'"),
        (nx.DiGraph([("a", "b", {"capacity": np.nan})]), "capacity is nan"),
        (nx.DiGraph([("a", "b", {"capacity": -1})]), "capacity -1 is negative"),
    ],
)
def test_a_bad_graph_is_explained(graph, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_networkx(graph)
