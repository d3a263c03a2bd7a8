"""The network simplex, phase 1 and simplex steps on plain arrays, judged by their certificates."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from nnclib.network import (
    BasicSolution,
    Network,
    NetworkSimplex,
    PartitionedBasis,
    SimplexSteps,
    SpanningTree,
    find_feasible_point,
)

HIGHS = {0: "optimal", 2: "infeasible", 3: "unbounded"}


def random_network(rng, whole=False):
    """Often degenerate, and now and then infeasible or unbounded."""
    n_nodes, n_arcs = rng.integers(1, 12), rng.integers(1, 40)
    tail, head = rng.integers(-rng.integers(2), n_nodes, (2, n_arcs))
    unit = 1 if whole else rng.uniform(0.1, 1)
    lower, flow, upper = unit * np.sort(rng.integers(-2, 5, (3, n_arcs)), axis=0).astype(float)
    lower[rng.random(n_arcs) < 0.05], upper[rng.random(n_arcs) < 0.1] = -np.inf, np.inf
    supply = Network(tail, head, np.zeros(n_nodes)).incidence() @ flow
    supply[0] += 5 * unit * (rng.random() < 0.3)
    return Network(tail, head, supply, lower, upper), unit * rng.integers(-3, 9, n_arcs)


def least(cost, lower, upper):
    """The minimum of ``cost @ x`` over a box."""
    used = np.abs(cost) > 1e-9
    return cost[used] @ np.where(cost > 0, lower, upper)[used]


def verdict(cost, matrix, rhs, lower, upper):
    data = {"A_eq": matrix, "b_eq": rhs, "bounds": np.column_stack([lower, upper])}
    if linprog(0 * cost, **data).status:
        return "infeasible"
    return HIGHS[linprog(cost, **data, options={"presolve": False}).status]


@pytest.mark.parametrize("whole", [False, True])
def test_the_network_simplex_proves_its_answer(whole):
    seen = set()
    for seed in range(80):
        network, cost = random_network(np.random.default_rng(seed), whole)
        matrix, box = network.incidence(), (network.lower, network.upper)
        simplex = NetworkSimplex(network, cost)
        assert simplex.status == "running"
        seen.add(status := simplex.solve())
        assert status == verdict(cost, matrix, network.supply, *box)
        prices, flow = simplex.potentials(), simplex.flow
        if status == "infeasible":
            assert prices @ network.supply + least(-prices @ matrix, *box) > 1e-3
            continue
        assert np.allclose(matrix @ flow, network.supply)
        assert np.allclose(flow, np.clip(flow, *box))
        if status == "optimal":
            dual = prices @ network.supply + least(cost - prices @ matrix, *box)
            assert cost @ flow == pytest.approx(dual, abs=1e-9)
    assert len(seen) == 3


def test_whole_numbers_are_exact_up_to_the_last_that_floats_hold():
    big = 2**53 - 2
    network = Network([0, 1, 2, 2], [1, 2, 3, 3], [big, 0, 0, -big])
    for cheap in 2, 3:
        cost = np.array([big, big, big, big])
        cost[cheap] -= 1
        simplex = NetworkSimplex(network, cost)
        assert simplex.solve() == "optimal"
        assert simplex.flow[cheap] == big
    assert NetworkSimplex(network, cost, upper=[big - 1, big, big, big]).solve() == "infeasible"


def test_it_works_in_place_on_a_tree_and_a_flow():
    tree, flow = SpanningTree(Network([0, 0, 0], [-1, -1, -1], [0])), np.array([0.0, 7.0])
    simplex = NetworkSimplex(tree, [1, 5], [0, 0], [2, 9], flow, supply=[3], n_arcs=2)
    assert simplex.solve() == "optimal"
    assert (flow.tolist(), tree.arc.tolist()) == ([2, 1], [1])
    assert simplex.pivots > 0


def with_side_rows(rng):
    network, cost = random_network(rng)
    side = rng.integers(-2, 3, (3, network.n_arcs)) * (rng.random((3, network.n_arcs)) < 0.3)
    zeros, low = np.zeros(network.n_nodes), rng.integers(-4, 3, 3)
    lower = np.concatenate([network.lower, low, zeros])
    upper = np.concatenate([network.upper, low + rng.integers(0, 5, 3), zeros])
    matrix = sp.block_array(
        [[network.incidence(), None, sp.eye_array(len(zeros))], [side, -np.eye(3), None]]
    ).toarray()
    rhs, cost = np.append(network.supply, [0] * 3), np.append(cost, np.zeros(3 + len(zeros)))
    return PartitionedBasis(network, side), cost, matrix, rhs, lower, upper


@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_phase_one_and_simplex_steps_prove_their_answer(curvature):
    seen = set()
    for seed in range(60):
        basis, cost, matrix, rhs, lower, upper = with_side_rows(rng := np.random.default_rng(seed))
        x, prices = rng.normal(size=len(cost)), np.empty(len(rhs))
        seen.add(is_feasible := find_feasible_point(basis, x, lower, upper, rhs, prices))
        if not is_feasible:
            assert prices @ rhs + least(-prices @ matrix, lower, upper) > 1e-6
            continue
        solution, gradient = BasicSolution(basis, x, lower, upper, rhs), cost + curvature * x
        solution.set_hessian([curvature * np.eye(len(x))])
        steps = SimplexSteps(solution)
        solution.cost_floor[:] = 1e-3
        while solution.price(gradient) > 1e-10 and not steps.tally.unbounded:
            steps.sweep(gradient, 1e-10, True, 1000)
        x = solution.x
        assert np.allclose(matrix @ x, rhs)
        assert np.allclose(x, np.clip(x, lower, upper))
        assert np.allclose(gradient, cost + curvature * x)
        if steps.tally.unbounded:
            assert verdict(cost, matrix, rhs, lower, upper) == "unbounded"
        else:
            reduced = gradient - solution.prices @ matrix
            assert np.allclose(x, np.clip(x - reduced, lower, upper), atol=1e-7)
    assert len(seen) == 2


PAIR = Network([0, 0], [-1, -1], [3])
BOX = [0, 0, 0], [9, 9, 0]


def point():
    return BasicSolution(PartitionedBasis(PAIR), [3, 0, 0], *BOX, [3])


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: NetworkSimplex(PAIR, [1]), "each arc"),
        (lambda: NetworkSimplex(PAIR, [1, np.nan]), "not finite"),
        (lambda: NetworkSimplex(PAIR, [1, 1], [2, 0], [1, 1]), "admit none"),
        (lambda: NetworkSimplex(PAIR, [1, 1], flow=[0, 0]), "written to"),
        (lambda: NetworkSimplex(PAIR, [1, 1], supply=[1, 2]), "each node"),
        (lambda: NetworkSimplex(PAIR, [1, 1, 1], n_arcs=3), "has 2 arcs"),
        (lambda: NetworkSimplex(SpanningTree(PAIR), [1, 1]), "give lower"),
        (lambda: find_feasible_point(PartitionedBasis(PAIR), [0, 0, 0], *BOX, [3]), "written to"),
        (
            lambda: find_feasible_point(PartitionedBasis(PAIR), np.zeros(2), *BOX, [3]),
            "n_variables",
        ),
        (lambda: BasicSolution(PartitionedBasis(PAIR), BOX[0], BOX[0], [9] * 3, [3]), "artificial"),
        (lambda: BasicSolution(PAIR, BOX[0], *BOX, [3]), "must be a PartitionedBasis"),
        (lambda: point().price([1, 1]), "n_variables"),
        (lambda: point().curvature_along([1] * 9), "n_variables"),
        (lambda: point().set_hessian(np.eye(2)), "list of matrices"),
        (lambda: SimplexSteps(point()).sweep(np.ones(2), 0, True, 1), "n_variables"),
        (lambda: SimplexSteps(point()).measure_curvature([7]), "out of range"),
    ],
)
def test_misuse_is_named(misuse, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        misuse()


@pytest.mark.parametrize("keeps_a_price", [False, True])
def test_prices_are_exact_where_a_huge_row_price_cancels_the_tree_arcs_costs(keeps_a_price):
    """The potentials of those costs alone are near 1e10, and their rounding must not remain."""
    rng, n = np.random.default_rng(0), 12
    nodes, arcs = np.arange(n), np.arange(2 * n)
    network = Network(np.r_[nodes, nodes], np.r_[nodes - 1, np.full(n, -1)], np.zeros(n))
    side, potentials, row_prices = np.eye(n, 2 * n), rng.uniform(1, 2, n), rng.uniform(1e9, 2e9, n)
    basis = PartitionedBasis(network, side)
    basis.install(arcs, np.ones(2 * n), 0.0)
    cost, kept, zeros, upper = np.zeros((4, basis.n_variables))
    cost[arcs], upper[arcs] = network.incidence().T @ potentials + side.T @ row_prices, 1.0
    kept[n + 1] = 0.5 * keeps_a_price
    solution = BasicSolution(basis, zeros, zeros, upper, np.zeros(2 * n))
    solution.keep_bound_prices(kept)
    solution.price(cost + kept)
    assert solution.prices == pytest.approx(np.r_[potentials, row_prices], rel=1e-12)
