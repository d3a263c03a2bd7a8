"""The blocks from a user's own code: jitted, copied, and misused."""

import copy
import inspect
import pickle

import numpy as np
import pytest
from numba import njit
from numba.core.errors import TypingError
from numpy.testing import assert_allclose

import nnclib.linalg
import nnclib.network
from nnclib import Network
from nnclib.linalg import (
    QuasiNewtonFactor,
    SparseLDL,
    SparseRows,
    SparseVector,
    WorkingBasis,
    fit_step,
    line_search,
    ratio_test,
    truncated_newton,
)
from nnclib.network import NullSpace, PartitionedBasis, SpanningTree

NETWORK = Network([0, 0, 1, 1], [1, -1, -1, 0], [2, 1])


def make_basis():
    return PartitionedBasis(NETWORK, [[1, 2, 3, 4]])


@njit
def bowl(t):
    return (4 * t - 1) ** 2


@njit
def double(v):
    return 2 * v


def use_every_block(tree, basis, null_space, working, ldl, factor, matrix, vector):
    two, seven, one = np.array([2.0, 1.0]), np.empty(7), np.ones(1)
    tree.exchange(2, 0)
    tree.solve(two, two)
    basis.exchange(2, 4)
    null_space.multiply(np.array([3]), one, seven)
    basis.find_direction(3)
    step, blocking = ratio_test(seven, seven - 1, seven + 2, basis.direction, np.inf, 0.0)
    vector.assign(two)
    working.solve(vector)
    ldl.factorize(matrix.value, np.ones(2))
    ldl.solve(two)
    factor.append(4.0)
    factor.solve(one, one)
    found = line_search(bowl, 1.0, -8.0)[0] + fit_step(-2.0, 4.0, 8.0, 0.0, 0.0)
    newton = truncated_newton(double, double, two)[0]
    return np.concatenate(
        (two, seven, one, vector.value, newton, np.array([step, blocking, found]))
    )


def test_every_block_does_the_same_in_python_and_in_jitted_code():
    def blocks():
        basis, matrix = make_basis(), SparseRows([[2.0, 1.0], [1.0, 3.0]])
        factors = (
            WorkingBasis.from_matrix(matrix.to_scipy()),
            SparseLDL(matrix),
            QuasiNewtonFactor(1),
        )
        return SpanningTree(NETWORK), basis, NullSpace(basis), *factors, matrix, SparseVector(2)

    assert_allclose(njit(use_every_block)(*blocks()), use_every_block(*blocks()))


def test_misuse_in_jitted_code_raises():
    with pytest.raises(IndexError):
        njit(lambda tree: tree.apex(99))(SpanningTree(NETWORK))
    with pytest.raises(TypingError, match="takes the positional arguments"):
        njit(lambda tree: tree.apex(0.5))(SpanningTree(NETWORK))


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda b: pickle.loads(pickle.dumps(b))]
)
def test_a_copy_is_independent(duplicate):
    basis = make_basis()
    other = duplicate(basis)
    other.exchange(2, 4)
    assert other.is_basic(2)
    assert not basis.is_basic(2)
    assert_allclose(other.operator() @ (other.inverse_operator() @ np.ones(3)), 1)


def test_a_kernel_pickles_by_name_and_takes_keywords():
    largest = nnclib.linalg.largest_magnitude
    for function in largest, SparseRows.multiply:
        assert pickle.loads(pickle.dumps(function)) is function
    assert largest(values=[2.0, -5.0]) == 5.0


def test_python_cannot_corrupt_a_block():
    tree = SpanningTree(NETWORK)
    with pytest.raises(ValueError, match="read-only"):
        tree.parent[0] = 99
    for field in "parent", "n_nodes":
        with pytest.raises(AttributeError, match="cannot be set"):
            setattr(tree, field, 99)
    with pytest.raises(TypeError, match="is written to"):
        tree.solve([1, 2], np.empty(4)[::2])
    with pytest.raises(ValueError, match="not on the cycle"):
        tree.exchange(3, 1)


def test_random_calls_either_work_or_raise():
    """With bounds checking on, a kernel that strayed would raise Numba's own IndexError."""
    rng, basis = np.random.default_rng(0), make_basis()
    blocks = [basis, SpanningTree(NETWORK), NullSpace(basis), SparseVector(3), QuasiNewtonFactor(3)]
    blocks += [SparseRows(np.ones((2, 3))), SparseLDL(np.eye(3))]
    blocks += [WorkingBasis(3, form, 5) for form in nnclib.linalg.Factorization]
    methods = [
        getattr(block, name)
        for block in blocks
        for name, member in vars(type(block)).items()
        if not name.startswith("_") and hasattr(member, "_numba_type_")
    ]

    def argument(hint):
        size = rng.choice([0, 1, 2, 3, 3, 6, 7])
        values = rng.choice(
            [0.0, 1.0, -2.0, 0.5, np.nan, np.inf], size, p=[0.3, 0.3, 0.2, 0.16, 0.02, 0.02]
        )
        if hint in (int, float):
            return rng.integers(-2, 9) if hint is int else rng.normal()
        if "SparseVector" in str(hint):
            (vector := SparseVector(size)).assign(values)
            return vector
        if hint is SparseRows:
            return np.where(rng.random((rng.integers(7), size)) < 0.7, values, 0.0)
        return rng.integers(-1, 8, size) if "int64" in str(hint) else values

    worked = set()
    for _ in range(20_000):
        method = methods[rng.integers(len(methods))]
        hints = [each.annotation for each in inspect.signature(method).parameters.values()]
        try:
            method(*map(argument, hints))
            worked.add(method)
        except (ValueError, IndexError, RuntimeError) as error:
            assert "out of bounds" not in str(error)
    assert len(worked) > 0.9 * len(methods)


@pytest.mark.parametrize("package", [nnclib.linalg, nnclib.network])
def test_every_public_block_has_an_example(package):
    for name in set(package.__all__) - {"OUTSIDE", "Factorization", "FlowStatus"}:
        assert ">>>" in getattr(package, name).__doc__, name
