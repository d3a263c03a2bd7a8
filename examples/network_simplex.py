"""A minimum-cost flow solver in your own jitted loop, from the tree and the ratio test."""

import numpy as np
from numba import njit
from scipy.optimize import linprog

from nnclib import Network
from nnclib.linalg import SparseVector, ratio_test
from nnclib.network import SpanningTree


@njit
def pivot_to_optimum(tree, cycle, cost, lower, upper, flow):
    """Primal network simplex from a feasible flow. Returns the number of pivots."""
    potential = np.zeros(tree.n_nodes + 1)  # the last entry is node -1, the outside
    for pivots in range(100 * len(cost)):
        tree.solve_transpose(cost[tree.arc], potential[:-1])
        reduced = cost - potential[tree.tail] + potential[tree.head]
        gain = np.maximum(-reduced * (flow < upper - 1e-9), reduced * (flow > lower + 1e-9))
        entering = gain.argmax()
        if gain[entering] < 1e-9:
            return pivots
        cycle.clear()
        tree.add_cycle(entering, -np.sign(reduced[entering]), cycle)
        step, leaving = ratio_test(flow, lower, upper, cycle, np.inf, 1e-9)
        if leaving < 0:
            raise ValueError("the cost is unbounded")
        for arc in cycle.index[: cycle.count]:
            flow[arc] += step * cycle.value[arc]
        if leaving != entering:
            tree.exchange(entering, leaving)
    raise RuntimeError("too many pivots")


def min_cost_flow(network, cost):
    """Phase 1 drains the tree's artificial arcs, and phase 2 keeps them empty."""
    n_arcs, n_nodes = network.n_arcs, network.n_nodes
    tree, cycle = SpanningTree(network, arcs=[]), SparseVector(n_arcs + n_nodes)
    excess = network.supply - network.incidence() @ network.lower
    flow = np.concatenate([network.lower, excess])
    lower = np.concatenate([network.lower, np.minimum(excess, 0)])
    upper = np.concatenate([network.upper, np.maximum(excess, 0)])

    drain = np.concatenate([np.zeros(n_arcs), np.sign(excess)])
    pivots = pivot_to_optimum(tree, cycle, drain, lower, upper, flow)
    if drain @ flow > 1e-6:
        raise ValueError("no flow is feasible")

    lower[n_arcs:] = upper[n_arcs:] = 0.0
    pivots += pivot_to_optimum(tree, cycle, np.append(cost, 0 * excess), lower, upper, flow)
    return flow[:n_arcs], pivots


def main():
    rng = np.random.default_rng(0)
    n_nodes, n_arcs = 200, 1500
    tail, head = rng.integers(0, n_nodes, (2, n_arcs))
    upper, cost = rng.uniform(1, 10, n_arcs), rng.uniform(-1, 9, n_arcs)
    some_flow = upper * rng.random(n_arcs)
    supply = np.bincount(tail, some_flow, n_nodes) - np.bincount(head, some_flow, n_nodes)
    network = Network(tail, head, supply, upper=upper)

    flow, pivots = min_cost_flow(network, cost)

    bounds = np.column_stack([network.lower, upper])
    highs = linprog(cost, A_eq=network.incidence(), b_eq=supply, bounds=bounds)
    print(f"cost {cost @ flow:.6f} after {pivots} pivots; HiGHS finds {highs.fun:.6f}")
    assert np.allclose(network.incidence() @ flow, supply)
    assert np.isclose(cost @ flow, highs.fun, rtol=1e-9)


if __name__ == "__main__":
    main()
