"""What follows the barrier: no pivots where it has converged, a sound basis, and modest prices."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, linprog

import nnclib
from nnclib import Network, Problem, Quadratic
from nnclib._jit.block import reserve
from nnclib.network import BasicSolution, PartitionedBasis, SimplexSteps
from nnclib.solvers._qp.reduced_product import ReducedProduct
from nnclib.solvers._start.barrier import finish
from tests.solvers import checks


def few_shippers(n_nodes=300, seed=0):
    """Most nodes carry no flow at the optimum, so most of any basis is on its bounds."""
    rng, ring = np.random.default_rng(seed), np.arange(n_nodes)
    tail = np.r_[ring, rng.integers(0, n_nodes, 3 * n_nodes)]
    head = np.r_[(ring + 1) % n_nodes, rng.integers(0, n_nodes, 3 * n_nodes)]
    supply = np.r_[3.0, 2.0, -1.0, -4.0, np.zeros(n_nodes - 4)]
    side = sp.random_array((10, len(tail)), density=0.02, random_state=rng, format="csr")
    cost = rng.uniform(1, 10, len(tail))
    return Network(tail, head, supply, 0, 9), cost, LinearConstraint(side, -np.inf, 0.5)


def assert_nonsingular(problem, basis):
    side, incidence = checks.dense(problem.constraints[0].A), checks.incidence(problem.network)
    rows, nodes = np.eye(len(side)), np.eye(len(incidence))
    matrix = sp.block_array([[sp.csr_array(incidence), None, nodes], [side, -rows, None]])
    square = matrix.toarray()[:, np.concatenate([basis.arcs, *basis.rows, basis.nodes])]
    assert square.shape[0] == square.shape[1]
    assert np.linalg.cond(square) < 1e8


@pytest.mark.parametrize("seed", range(4))
def test_a_degenerate_optimum_is_proved_without_pivots(seed):
    network, cost, rows = few_shippers(seed=seed)
    problem = Problem(network, Quadratic(cost), [rows])
    result = nnclib.solve(problem, crash="barrier")
    peer = linprog(cost, rows.A, rows.ub, network.incidence(), network.supply, (0, 9))
    assert result.fun == pytest.approx(peer.fun, rel=1e-9)
    checks.assert_kkt(problem, result.x, result.node_prices, result.constraint_prices, 1e-8)
    assert result.minor_iterations < 5
    assert_nonsingular(problem, result.basis)
    assert nnclib.solve(problem, warm_start=result).minor_iterations == 0


def test_a_point_that_is_barely_degenerate_gets_the_prices_of_its_basis():
    network, cost, rows = few_shippers(n_nodes=40)
    result = nnclib.solve(Problem(network, Quadratic(cost), [rows]), crash="barrier")
    assert result.success
    assert_allclose(result.reduced_costs[result.basis.arcs], 0, atol=1e-9)


@pytest.mark.parametrize("curvature", [None, 0.5])
def test_wrong_prices_from_the_barrier_cost_only_pivots(curvature, monkeypatch):
    network, cost, rows = few_shippers()
    problem = Problem(network, Quadratic(cost, curvature and curvature * cost), [rows])
    optimum, polish = nnclib.solve(problem, crash="network").fun, finish.polish

    def misled(*given, **keywords):
        found = polish(*given, **keywords)
        noise = np.random.default_rng(0).uniform(0, 5, len(found.reduced))
        return found._replace(reduced=noise * found.reduced)

    monkeypatch.setattr(finish, "polish", misled)
    result = nnclib.solve(problem, crash="barrier")
    assert result.minor_iterations > 5
    assert result.fun == pytest.approx(optimum, rel=1e-9)
    checks.assert_kkt(problem, result.x, result.node_prices, result.constraint_prices, 1e-8)


@pytest.mark.parametrize(("kept", "pivots"), [(2.0, 0), (9.0, 1)])
def test_a_kept_reduced_cost_is_given_up_only_when_it_is_in_the_way(kept, pivots):
    """Node 0 is idle. Any price up to 3 proves that, but its basic arc alone would give it 5."""
    basis = PartitionedBasis(Network([0, 0, -1], [-1, -1, 0], [0]))
    basis.install([0], [1.0], 0.0)
    solution = BasicSolution(basis, np.zeros(4), np.zeros(4), [9, 9, 9, 0], rhs=[0])
    steps, cost = SimplexSteps(solution), np.array([5.0, 3.0, 1.0, 0.0])
    assert solution.price(cost) > 0.1
    solution.keep_bound_prices([kept, 0, 0, 0])
    while solution.price(cost) > 1e-9 and steps.tally.iterations < 9:
        steps.sweep(cost, 1e-9, True, 9)
    assert -1 <= solution.prices[0] <= 3
    assert steps.tally.iterations == pivots


def test_products_with_a_written_z_are_those_of_the_solves(monkeypatch):
    network, cost, _ = few_shippers()
    write_out, compared = ReducedProduct.write_out, []

    def compare(product):
        v = np.random.default_rng(0).normal(size=len(product._superbasic))
        by_solves = product(v)
        write_out(product)
        compared.append(product._columns is not None)
        assert_allclose(product(v), by_solves, atol=1e-9)

    monkeypatch.setattr(ReducedProduct, "write_out", compare)
    monkeypatch.setattr("nnclib.solvers._qp.kkt_matrix.KKTSystem.load", lambda _: False)
    problem = Problem(network, Quadratic(cost, 5 * cost))
    result = nnclib.solve(problem, crash="network")
    checks.assert_kkt(problem, result.x, result.node_prices, [], 1e-8)
    assert any(compared)


def test_memory_that_cannot_be_reserved_is_a_memory_error():
    with pytest.raises(MemoryError, match="not enough memory"):
        reserve(1 << 56)


@pytest.mark.parametrize("handover", [1e-1, 1e-2, 1e-3, 1e-4])
def test_an_early_handover_still_ends_at_the_optimum(handover, monkeypatch):
    network, cost, rows = few_shippers()
    for module in "crash", "path":
        monkeypatch.setattr(f"nnclib.solvers._start.barrier.{module}.CONVERGED", handover)
    result = nnclib.solve(Problem(network, Quadratic(cost), [rows]), crash="barrier")
    peer = linprog(cost, rows.A, rows.ub, network.incidence(), network.supply, (0, 9))
    assert result.success
    assert result.fun == pytest.approx(peer.fun, rel=1e-9)
