"""Mistakes that an ordinary Python program makes with a block: each is right, or raises."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from numba import njit
from numba.typed import Dict, List

from nnclib.linalg import (
    QuasiNewtonFactor,
    SparseRows,
    SparseVector,
    WorkingBasis,
    copy_rows,
    line_search,
    ratio_test,
    truncated_newton,
)
from nnclib.network import Network, NullSpace, PartitionedBasis, SpanningTree

SWAP = [[0.0, 1.0], [1.0, 0.0]]


def network():
    return Network([0, 1, 0, 1], [1, -1, -1, -1], [2, 1])


def basis():
    return PartitionedBasis(network(), [[1, 0, 2, 3]])


def through_shared_buffers(thing):
    buffers = []
    return pickle.loads(pickle.dumps(thing, 5, buffer_callback=buffers.append), buffers=buffers)


COPIERS = [
    copy.copy,
    copy.deepcopy,
    lambda thing: pickle.loads(pickle.dumps(thing)),
    lambda thing: pickle.loads(pickle.dumps(thing, 5)),
    through_shared_buffers,
]


class Labelled(PartitionedBasis):
    label: str
    weight: float = 1.0

    def __init__(self, label):
        self.label = label
        super().__init__(network(), [[1, 0, 2, 3]])


@njit
def swap_in(basis):
    basis.exchange(2, 4)
    return basis.non_key[0]


def test_a_subclass_keeps_its_own_attributes_and_still_is_a_block():
    named = Labelled("north")
    assert swap_in(named) == 2
    assert NullSpace(named).operator([3]) @ [1.0] == pytest.approx([3, 2, -3, 1, 0, 0, 0])
    twin = copy.deepcopy(named)
    assert (twin.label, twin.weight, twin.refactor()) == ("north", 1.0, 0)
    for name in "n_rows", "tree", "_address":
        with pytest.raises(AttributeError, match="cannot be set"):
            setattr(named, name, 0)


def test_a_subclass_that_skips_its_parents_constructor_raises():
    class Hasty(PartitionedBasis):
        def __init__(self):
            pass

    for use in PartitionedBasis.refactor, swap_in:
        with pytest.raises(AttributeError):
            use(Hasty())


def test_one_class_cannot_be_two_blocks():
    with pytest.raises(TypeError, match="two kinds"):
        type("Both", (SparseVector, SpanningTree), {})


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_of_a_network_is_as_fixed_as_the_original(copier):
    twin = copier(network())
    assert twin.head.tolist() == [1, -1, -1, -1]
    for array in twin.tail, twin.head, twin.supply, twin.lower, twin.upper:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 10**7


def test_a_network_forced_open_is_checked_again():
    forced = network()
    forced.head.flags.writeable = True
    forced.head[0] = 10**7
    with pytest.raises(ValueError, match="changed after"):
        PartitionedBasis(forced)


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_of_a_block_shares_nothing(copier):
    twin = copier(original := basis())
    twin.exchange(2, 4)
    assert original.basic_variables().tolist() == [0, 1, 4]
    assert twin.basic_variables().tolist() == [0, 1, 2]
    assert not twin.non_key.flags.writeable


def test_nothing_can_be_deleted():
    for owner, name in (basis(), "tree"), (basis(), "_slots"), (basis().tree, "parent"):
        with pytest.raises(AttributeError, match="cannot be deleted"):
            delattr(owner, name)
    with pytest.raises(AttributeError, match="cannot change"):
        del network().head


def test_what_a_basis_derives_is_read_only():
    b = basis()
    for array in b.direction.value, b.rows.value, b.tree.direction, b.tree.incidence.value:
        with pytest.raises(ValueError, match="read-only"):
            array *= 2


def in_a_dict(tree):
    (found := Dict())[0] = tree
    return found


@pytest.mark.parametrize(
    ("hold", "read"),
    [
        (lambda tree: List([tree]), njit(lambda held: held[0].parent[0])),
        (in_a_dict, njit(lambda held: held[0].parent[0])),
        (njit(lambda tree: List([tree.incidence])), njit(lambda held: held[0].value[0])),
        (njit(lambda tree: tree.parent[:1]), lambda held: held[0]),
    ],
)
def test_whatever_holds_a_block_keeps_it_alive_and_no_longer(hold, read):
    tree = SpanningTree(network())
    held, alive = hold(tree), weakref.ref(tree)
    del tree
    gc.collect()
    assert alive() is not None
    assert read(held) == 1
    del held
    gc.collect()
    assert alive() is None


def test_compiled_calls_leak_no_reference():
    alive = weakref.ref(used := basis())
    swap_in(used)
    del used
    assert alive() is None


@pytest.mark.parametrize("copier", [lambda vector: vector, *COPIERS])
def test_values_written_straight_into_a_vector_count(copier):
    vector = SparseVector(2)
    vector.value[:] = 4, 8
    WorkingBasis.from_matrix([[2.0, 1], [0, 4]]).solve(vector := copier(vector))
    assert vector.value.tolist() == [1, 2]


def test_so_do_those_written_later_through_a_view():
    vector = SparseVector(3)
    view = vector.value[1:]
    assert vector.largest() == 0
    view[1] = 2.0
    assert ratio_test([0] * 3, [0] * 3, [1] * 3, vector, np.inf, 0) == (0.5, 2)
    view[0] = -5.0
    assert njit(lambda vector: vector.largest())(vector) == 5
    vector.value[0] = 1.0
    vector.clear()
    assert not vector.value.any()


def test_an_output_may_overlap_an_input():
    swap, x = SparseRows(SWAP), np.array([1.0, 2.0, 3.0])
    swap.multiply(x[:2], x[1:])
    assert x.tolist() == [1, 2, 1]
    swap.add_transposed(y := np.array([1.0, 2.0]), 1.0, y)
    assert y.tolist() == [3, 3]
    swap.combine_rows(vector := SparseVector.from_dense([1, 2]), vector)
    assert vector.value.tolist() == [2, 1]
    copy_rows(swap, 1, swap, 1)
    assert swap.to_scipy().toarray().tolist() == [[0, 1], [0, 1]]
    factor = QuasiNewtonFactor(1)
    factor.append(4.0)
    factor.solve(gradient := np.array([8.0]), gradient)
    assert gradient.tolist() == [-2]


@pytest.mark.parametrize("method", ["solve", "multiply", "solve_transpose"])
def test_a_basis_may_work_in_one_buffer(method):
    b, buffer = basis(), np.arange(1.0, 8.0)
    given, out = (buffer[:3], buffer) if method == "solve" else (buffer, buffer[2:5])
    getattr(b, method)(given.copy(), expected := np.empty(len(out)))
    getattr(b, method)(given, out)
    assert out.tolist() == expected.tolist()


def test_a_blocks_own_array_is_no_output():
    swap = SparseRows(SWAP)
    with pytest.raises(ValueError, match="out shares memory with self"):
        swap.multiply([1, 2], swap.value)


def test_our_own_matrices_go_wherever_scipys_do():
    assert PartitionedBasis(network(), SparseRows(sp.eye_array(2, 4))).n_rows == 2
    assert WorkingBasis.from_matrix(SparseRows(SWAP)).size == 2
    assert SparseRows(SparseRows(SWAP)).to_scipy().toarray().tolist() == SWAP


def test_no_array_can_be_resized_under_its_block():
    vector, tree = SparseVector(1000), SpanningTree(network())
    with pytest.raises(ValueError, match="resize"):
        vector.value.resize(1)
    with pytest.raises(ValueError, match="resize"):
        tree.parent.resize(1)


def test_the_count_follows_what_was_written_and_scanning_then_stops():
    vector = SparseVector(3)
    vector.value[1] = 2.0
    assert vector.index[: vector.count].tolist() == [1]
    assert not vector._is_exposed


def test_a_mask_is_not_taken_for_indices():
    mask = np.array([False, False, True, True])
    with pytest.raises(ValueError, match="not a mask"):
        SpanningTree(network(), mask)
    with pytest.raises(ValueError, match="not a mask"):
        NullSpace(basis()).operator(mask)


@pytest.mark.parametrize("form", ["coo", "csc", "csr"])
def test_a_scipy_matrix_with_an_edited_index_is_refused(form):
    matrix = sp.eye_array(3, format=form)
    (matrix.row if form == "coo" else matrix.indices)[0] = 10**8
    with pytest.raises(ValueError, match="out of range"):
        SparseRows(matrix)


def test_a_users_functions_get_their_data_and_may_work_in_place():
    def scale(v, diagonal):
        v *= diagonal
        return v

    gradient, diagonal = np.array([1.0, 2.0]), np.array([3.0, 2.0])
    step = truncated_newton(scale, scale, gradient, args=(diagonal,))[0]
    assert step == pytest.approx(-gradient / diagonal)
    assert np.isnan(truncated_newton(scale, scale, [np.nan, 1], args=(diagonal,))[0]).all()
    assert line_search(lambda t, k: (k * t - 1) ** 2, 1.0, -8.0, args=(4,)) == (0.25, 0.0)
