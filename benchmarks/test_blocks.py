"""Each public block, on the optimal basis of a hydrothermal case."""

import copy

import numpy as np
import pytest
import scipy.sparse as sp
from numba import njit

from benchmarks.instances import optimal_basis
from nnclib import linalg
from nnclib.network import NullSpace, SpanningTree


@pytest.fixture(params=["B48", "W168"], scope="module")
def name(request):
    return request.param


@pytest.fixture(params=linalg.Factorization)
def basis(name, request):
    return optimal_basis(name, request.param)[1]


def noise(size):
    return np.random.default_rng(0).normal(size=size)


def others(basis):
    return np.setdiff1d(np.arange(basis.n_arcs), basis.basic_variables())


@pytest.mark.parametrize("method", ["solve", "solve_transpose"])
def test_tree_solve(benchmark, name, method):
    tree = SpanningTree(optimal_basis(name)[0])
    benchmark(getattr(tree, method), noise(tree.n_nodes), np.empty(tree.n_nodes))


@njit
def exchange_arcs(tree, cycle, arcs):
    for arc in arcs:
        cycle.clear()
        tree.add_cycle(arc, 1.0, cycle)
        if tree.below[arc] < 0 and cycle.count > 1:
            tree.exchange(arc, cycle.index[cycle.count - 1])


def test_tree_1000_cycles_and_exchanges(benchmark, name):
    tree = SpanningTree(optimal_basis(name)[0])
    arcs = np.random.default_rng(0).integers(0, tree.n_arcs, 1000)
    benchmark(exchange_arcs, tree, linalg.SparseVector(len(tree.tail)), arcs)


def test_working_basis_factorization(benchmark, basis):
    assert benchmark(basis.refactor) == 0


def test_basis_solve(benchmark, basis):
    right, out = noise(basis.n_nodes + basis.n_rows), np.empty(basis.n_variables)
    benchmark(basis.solve, right, out)
    basis.multiply(out, product := np.empty(len(right)))
    benchmark.extra_info["residual"] = np.abs(product - right).max()


def test_basis_solve_transpose(benchmark, basis):
    benchmark(
        basis.solve_transpose, noise(basis.n_variables), np.empty(basis.n_nodes + basis.n_rows)
    )


@njit
def exchange_variables(basis, entering):
    for variable in entering:
        basis.find_direction(variable)
        direction = basis.direction
        for j in direction.index[: direction.count][::-1]:
            if j != variable and abs(direction.value[j]) >= direction.largest():
                basis.exchange(variable, j)
                break


def test_basis_200_exchanges(benchmark, basis):
    entering = np.random.default_rng(0).permutation(others(basis))[:200]

    def fresh():
        return (copy.copy(basis), entering), {}

    benchmark.pedantic(exchange_variables, setup=fresh, rounds=5, warmup_rounds=1)


@pytest.mark.parametrize("side", ["matvec", "rmatvec"])
def test_null_space_product(benchmark, name, side):
    basis = optimal_basis(name)[1]
    operator = NullSpace(basis).operator(others(basis))
    benchmark(getattr(operator, side), noise(operator.shape[side == "matvec"]))


@pytest.mark.parametrize("stage", ["analyse", "factorize", "solve"])
def test_ldl(benchmark, name, stage):
    network, basis = optimal_basis(name)
    rows = sp.vstack([network.incidence(), basis.rows.to_scipy()[:, : basis.n_arcs]])
    matrix = linalg.SparseRows(sp.block_array([[None, rows.T], [rows, None]]))
    ldl, shift = linalg.SparseLDL(matrix), np.repeat([1.0, -1.0], rows.shape[::-1])
    assert ldl.factorize(matrix.value, shift) == rows.shape[0]
    benchmark.extra_info["nonzeros"] = ldl.nonzeros
    calls = {
        "analyse": lambda: linalg.SparseLDL(matrix),
        "factorize": lambda: ldl.factorize(matrix.value, shift),
        "solve": lambda: ldl.solve(np.ones(ldl.size)),
    }
    benchmark(calls[stage])


def test_ratio_test(benchmark):
    x, direction = noise(10_000), linalg.SparseVector.from_dense(noise(10_000))
    assert benchmark(linalg.ratio_test, x, x - 1, x + 1, direction, np.inf, 1e-9)[1] >= 0


def test_line_search(benchmark):
    assert benchmark(linalg.line_search, lambda t: (300 * t - 1) ** 4, 1.0, -1200.0)[1] < 1


def test_truncated_newton(benchmark):
    hessian = sp.diags_array(
        [-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(2000, 2000), format="csr"
    )
    assert benchmark(linalg.truncated_newton, hessian.dot, lambda v: v / 2.1, noise(2000))[1]


def test_quasi_newton_update_and_solve(benchmark):
    factor, step, out = linalg.QuasiNewtonFactor(300), noise(300), np.empty(300)
    for _ in range(300):
        factor.append(1.0)
    benchmark(lambda: (factor.update(step, 2 * step), factor.solve(step, out)))
