"""The tree, the partitioned basis and Z against dense algebra, through random exchanges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nnclib import Network
from nnclib.linalg import Factorization, SparseRows, SparseVector, WorkingBasis
from nnclib.network import NullSpace, PartitionedBasis, SpanningTree


def random_network(rng, n_nodes, n_arcs):
    """With self-loops, parallel arcs, plain variables and often several components."""
    tail, head = rng.integers(-1, n_nodes, (2, n_arcs))
    return Network(tail, head, np.zeros(n_nodes))


def dense_matrix(network, side):
    m, t = network.n_nodes, len(side)
    return np.block(
        [
            [network.incidence().toarray(), np.zeros((m, t)), np.eye(m)],
            [side, -np.eye(t), np.zeros((t, m))],
        ]
    )


@pytest.mark.parametrize("seed", range(4))
def test_tree_follows_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    network = random_network(rng, 25, 30 + 20 * seed)
    matrix = dense_matrix(network, np.empty((0, network.n_arcs)))
    tree, cycle, out = SpanningTree(network), SparseVector(matrix.shape[1]), np.empty(25)
    nodes = np.empty(25, np.int64)
    for _ in range(600):
        square, w = matrix[:, tree.arc], rng.normal(size=25)
        tree.solve(w, out)
        assert_allclose(square @ out, w, atol=1e-12)
        tree.solve_transpose(w, out)
        assert_allclose(square.T @ out, w, atol=1e-12)
        entering = rng.choice(np.flatnonzero(tree.below < 0))
        cycle.clear()
        tree.add_cycle(entering, 2.0, cycle)
        assert cycle.value[entering] == 2.0
        assert not (matrix @ cycle.value).any()
        if cycle.count > 1:
            top = tree.exchange(entering, rng.choice(cycle.index[1 : cycle.count]))
            assert tree.arc[top] == entering
            below = np.flatnonzero(np.linalg.inv(matrix[:, tree.arc])[top].round())
            assert sorted(nodes[: tree.subtree(top, nodes)]) == list(below)


@pytest.mark.parametrize("factorization", Factorization)
@pytest.mark.parametrize(("n_nodes", "n_arcs", "n_rows"), [(20, 70, 12), (0, 30, 20), (30, 40, 3)])
def test_basis_follows_dense_algebra(factorization, n_nodes, n_arcs, n_rows):
    rng = np.random.default_rng(n_arcs)
    network = random_network(rng, n_nodes, n_arcs)
    side = rng.normal(size=(n_rows, n_arcs)) * (rng.random((n_rows, n_arcs)) < 0.15)
    matrix, basis = dense_matrix(network, side), PartitionedBasis(network, side, factorization)
    null_space, kinds = NullSpace(basis), set()
    for _ in range(1000):
        basic = basis.basic_variables()
        others = np.setdiff1d(np.arange(basis.n_variables), basic)
        inverse, w = np.linalg.inv(matrix[:, basic]), rng.normal(size=len(basic))
        close = {"atol": 1e-9 * np.abs(inverse).max() ** 2}
        assert_allclose(basis.inverse_operator() @ w, inverse @ w, **close)
        assert_allclose(basis.inverse_operator().T @ w, inverse.T @ w, **close)
        assert_allclose(basis.operator() @ w, matrix[:, basic] @ w, atol=1e-12)
        assert_allclose(basis.operator().T @ w, matrix[:, basic].T @ w, atol=1e-12)

        superbasic = rng.choice(others, 4, replace=False)
        z = np.eye(basis.n_variables)[:, superbasic]
        z[basic] = -inverse @ matrix[:, superbasic]
        v, g = rng.normal(size=4), rng.normal(size=basis.n_variables)
        assert_allclose(null_space.operator(superbasic) @ v, z @ v, **close)
        assert_allclose(null_space.operator(superbasic).T @ g, z.T @ g, **close)
        for variable in rng.choice(basic), superbasic[1], rng.choice(others):
            null_space.row(superbasic, variable, row := np.empty(4))
            assert_allclose(row, z[variable], **close)
        basis.find_direction(superbasic[0])
        assert_allclose(basis.direction.value, z[:, 0], **close)

        pivots = basic[np.abs(z[basic, 0]) > 0.2 * np.abs(z[:, 0]).max()]
        if len(pivots):
            leaving = rng.choice(pivots)
            is_slack = n_arcs <= leaving < n_arcs + n_rows
            kinds.add("key" if leaving in basis.tree.arc else "slack" if is_slack else "non-key")
            basis.exchange(superbasic[0], leaving)
            assert set(basis.basic_variables()) == set(basic) - {leaving} | {superbasic[0]}
    assert kinds >= {"slack", "non-key"} | ({"key"} if n_nodes else set())


@pytest.mark.parametrize("factorization", Factorization)
@pytest.mark.parametrize("seed", range(20))
def test_install_takes_as_many_wanted_variables_as_their_rank(factorization, seed):
    rng = np.random.default_rng(seed)
    network = random_network(rng, 12, 40)
    side = rng.integers(-2, 3, (9, 40)) * (rng.random((9, 40)) < 0.2)
    side[1], side[2], side[3] = side[0], 0, network.incidence().toarray()[0]
    matrix, basis = dense_matrix(network, side), PartitionedBasis(network, side, factorization)
    wanted = rng.permutation(basis.n_variables)[: rng.integers(5, 50)]
    basis.install(wanted, rng.uniform(0.1, 1, len(wanted)), 0.0)
    basic = basis.basic_variables()
    assert np.linalg.matrix_rank(matrix[:, basic]) == 21
    assert np.isin(basic, wanted).sum() == np.linalg.matrix_rank(matrix[:, wanted])


@pytest.mark.parametrize("factorization", Factorization)
def test_a_basis_that_new_entries_make_singular_is_repaired(factorization):
    network = Network([-1] * 3, [-1] * 3, [])
    basis = PartitionedBasis(network, [[1, 0, 1], [0, 1, 1]], factorization)
    basis.install([0, 1], [1, 1], 0.0)
    side = np.array([[1.0, 2, 0], [2, 4, 1]])
    basis.set_side(side)
    square = dense_matrix(network, side)[:, basis.basic_variables()]
    assert_allclose(square @ (basis.inverse_operator() @ np.ones(2)), 1)


def test_a_slack_basis_is_ready_for_use():
    network = random_network(np.random.default_rng(0), 5, 12)
    basis = PartitionedBasis.with_slack_basis(network, 3)
    assert sorted(basis.basic_variables()) == list(range(12, 20))
    square = dense_matrix(network, np.zeros((3, 12)))[:, basis.basic_variables()]
    assert_allclose(square @ (basis.inverse_operator() @ np.arange(8.0)), np.arange(8))
    with pytest.raises(ValueError, match="negative"):
        PartitionedBasis.with_slack_basis(network, -1)
    with pytest.raises(TypeError, match="Network"):
        PartitionedBasis.with_slack_basis(None, 1)


@pytest.mark.parametrize("first_use", ["solve", "transpose", "direction", "product", "row"])
def test_a_refactorisation_that_was_put_off_is_made_when_needed(first_use):
    rng = np.random.default_rng(0)
    network, (old, new), scale = random_network(rng, 5, 14), rng.normal(size=(2, 3, 14)), [1, 2, 4]
    basis = PartitionedBasis(network, SparseRows(old))
    basis.install(np.arange(14), np.ones(14), 0.0)
    basic, w = basis.basic_variables(), rng.normal(size=8)
    other = np.setdiff1d(np.arange(14), basic)[0]
    basis.find_direction(other)
    basis.set_side(SparseRows(new), row_scale=scale, refactor=False)
    matrix = dense_matrix(network, np.diag(scale) @ new)
    inverse = np.linalg.inv(matrix[:, basic])
    column = -inverse @ matrix[:, other]
    if first_use == "solve":
        assert_allclose(basis.inverse_operator() @ w, inverse @ w)
    elif first_use == "transpose":
        assert_allclose(basis.inverse_operator().T @ w, inverse.T @ w)
    elif first_use == "direction":
        basis.find_direction(other)
        assert_allclose(basis.direction.value[basic], column, atol=1e-12)
    elif first_use == "product":
        assert_allclose((NullSpace(basis).operator([other]) @ [1.0])[basic], column, atol=1e-12)
    else:
        NullSpace(basis).row([other], basic[-1], row := np.empty(1))
        assert_allclose(row, column[-1])


@pytest.mark.parametrize(
    ("side", "row_scale", "message"),
    [
        ([[1, 2]], None, "1 by 2, not 1 by 3"),
        ([[1, np.nan, 3]], None, "not finite"),
        ([[1, 2, 3]], [1, 1], "row_scale has shape"),
        ([[1, 2, 1e300]], [1e300], "not finite"),
    ],
)
def test_a_bad_side_is_refused_and_changes_nothing(side, row_scale, message):
    basis = PartitionedBasis(Network([-1] * 3, [-1] * 3, []), [[4, 5, 6]])
    with pytest.raises(ValueError, match=message):
        basis.set_side(side, row_scale=row_scale)
    assert_allclose(basis.rows.to_scipy().toarray(), [[4, 5, 6, -1]])


def test_a_row_of_z_checks_its_arguments():
    null_space = NullSpace(PartitionedBasis(Network([0, 0], [-1, -1], [1])))
    with pytest.raises(IndexError, match="out of range"):
        null_space.row([1], 3, np.empty(1))
    with pytest.raises(ValueError, match="one entry for each"):
        null_space.row([1], 0, np.empty(2))
    with pytest.raises(ValueError, match="in the basis"):
        null_space.row([0], 0, np.empty(1))


def test_the_working_basis_takes_sparse_rows():
    basis = WorkingBasis.from_matrix(SparseRows([[2.0, 1.0], [0.0, 4.0]]))
    basis.solve(vector := SparseVector.from_dense([4.0, 8.0]))
    assert_allclose(vector.value, [1, 2])
