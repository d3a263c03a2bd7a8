import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nnclib import Network
from nnclib.models._grid import Grid


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), max_size=20))
def test_the_loops_are_a_basis_of_the_cycle_space(lines):
    start, end = np.array(lines, dtype=int).reshape(-1, 2).T
    grid = Grid(9, start, end)
    incidence = Network(start, end, np.zeros(9)).incidence().toarray()
    loops = grid.loops.toarray()
    assert not (incidence @ loops.T).any()
    assert len(loops) == len(lines) - 9 + len(set(grid.island))
    assert not len(loops) or np.linalg.matrix_rank(loops) == len(loops)
    assert (grid.island[start] == grid.island[end]).all()


def test_flows_that_come_from_angles_obey_the_law_and_give_the_angles_back():
    random = np.random.default_rng(0)
    start, end = random.integers(30, size=(2, 60))
    reactance, shift = random.uniform(-1, 1, size=(2, 60))
    angle = random.normal(size=30)
    drop = angle[start] - angle[end]
    grid = Grid(30, start, end)
    law = grid.loop_law(reactance, shift)
    assert law.matrix @ ((drop - shift) / reactance) == pytest.approx(law.rhs)
    found = grid.angles(drop)
    assert found[start] - found[end] == pytest.approx(drop)


def test_a_loop_without_reactance_gives_an_empty_row():
    law = Grid(2, [0, 0], [1, 1]).loop_law(0.0)
    assert (law.matrix.shape, law.matrix.nnz, law.rhs[0]) == ((1, 2), 0, 0)


def test_a_radial_grid_has_no_rows():
    assert Grid(3, [0], [1]).loop_law([0.1]).matrix.shape == (0, 1)
    assert Grid(0, [], []).loop_law([]).matrix.shape == (0, 0)


def test_the_loops_of_a_large_lattice_are_its_squares():
    bus = np.arange(80 * 80).reshape(80, 80)
    start = np.concatenate([bus[:-1].ravel(), bus[:, :-1].ravel()])
    end = np.concatenate([bus[1:].ravel(), bus[:, 1:].ravel()])
    assert set(np.diff(Grid(bus.size, start, end).loops.indptr)) == {4}
