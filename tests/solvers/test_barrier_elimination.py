"""Extra barrier steps for rivers that block the rest, against dense algebra and certificates."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from nnclib import Network, Objective, Problem, Quadratic
from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._evaluation.restricted import Part, RestrictedFunctions
from nnclib.solvers._evaluation.scaled import ScaledFunctions
from nnclib.solvers._start.barrier import clusters, elimination
from nnclib.solvers._start.barrier.elimination import Substeps

N_RIVERS, N_LAKES, N_PERIODS = 12, 3, 40
CELLS = N_RIVERS * N_LAKES * N_PERIODS
RIVER = np.tile(np.arange(CELLS) // (N_LAKES * N_PERIODS), 4)


def rivers(seed, market="nodes", jac="auto"):
    """Arcs: discharge, spill, storage, power, and a thermal unit. Only the first river floods."""
    rng, cell, out = np.random.default_rng(seed), np.arange(CELLS), np.full(CELLS, -1)
    period, lake = cell % N_PERIODS, cell // N_PERIODS % N_LAKES
    later = np.where(period + 1 < N_PERIODS, cell + 1, -1)
    below = np.where(lake + 1 < N_LAKES, cell + N_PERIODS, -1)
    inflow = np.where(lake > 0, 0.5, np.where(RIVER[:CELLS] == 0, 14.0, 4.0))
    room = np.repeat(rng.uniform(20, 90, N_RIVERS * N_LAKES), N_PERIODS)
    load = rng.uniform(350, 420, N_PERIODS)
    upper = np.r_[np.full(CELLS, 10.0), np.full(CELLS, np.inf), room, np.full(CELLS, 20.0), load]
    bus = np.r_[period, :N_PERIODS]
    tail, head = np.r_[cell, cell, cell, np.full(len(bus), -1)], np.r_[below, below, later]

    def production(x):
        discharge, spill, storage, power = x[: 4 * CELLS].reshape(4, CELLS)
        return discharge * (1.3 + 0.001 * storage - 0.15 * np.log(1 + discharge + spill)) - power

    rows = [NonlinearConstraint(production, 0, 0, jac=jac)]
    if market == "nodes":
        network = Network(tail, np.r_[head, CELLS + bus], np.r_[inflow, -load], 0.0, upper)
    else:
        network = Network(tail, np.r_[head, out, out[:N_PERIODS]], inflow, 0.0, upper)
        served = sp.csr_array((np.full(len(bus), 8.0), (bus, 3 * CELLS + np.arange(len(bus)))))
        rows.append(LinearConstraint(served, 8 * load, np.inf))
    is_thermal = np.arange(len(tail)) >= 4 * CELLS
    return Problem(network, Quadratic(1.0 * is_thermal, sp.diags_array(1e-3 * is_thermal)), rows)


@pytest.fixture
def runs(monkeypatch):
    """Each run of substeps, as its part and whether it was used, on problems of any size."""
    made, run = [], Substeps.run

    def noted(substeps, origin):
        point = run(substeps, origin)
        made.append((substeps.part, point is not origin))
        return point

    monkeypatch.setattr(elimination, "LEAST_VARIABLES", 0)
    monkeypatch.setattr(Substeps, "run", noted)
    return made


def assert_stationary(problem, result):
    """The optimality conditions, with derivatives by complex steps."""
    network, x, (production, *linear) = problem.network, result.x, problem.constraints
    assert result.success
    assert network.incidence() @ x == approx(network.supply, abs=1e-6)
    assert production.fun(x) == approx(0, abs=1e-4)
    reduced = problem.objective.jac(x) - network.incidence().T @ result.node_prices
    for kind in range(4):
        arcs = np.arange(len(x)) // CELLS == kind
        slopes = production.fun(x + 1e-20j * arcs).imag / 1e-20
        reduced[arcs] -= slopes * result.constraint_prices[0]
    for rows in linear:
        assert (rows.A @ x >= rows.lb - 1e-6).all()
        reduced -= rows.A.T @ result.constraint_prices[1]
    assert np.clip(x - reduced, network.lower, network.upper) == approx(x, abs=1e-4)


@pytest.mark.parametrize("market", ["nodes", "rows"])
def test_whole_rivers_take_steps_alone_and_spare_the_rest(runs, monkeypatch, market):
    problems = [rivers(seed, market) for seed in range(4)]
    results = [nnclib.solve(problem) for problem in problems]
    assert runs
    for part, _ in runs:
        chosen = np.flatnonzero(np.isin(RIVER, RIVER[part.arcs]))
        assert part.arcs.tolist() == chosen.tolist()
        assert len(part.shared_nodes if market == "nodes" else part.shared_rows) == N_PERIODS
    monkeypatch.setattr(elimination, "LEAST_VARIABLES", np.inf)
    plain = [nnclib.solve(problem) for problem in problems]
    for problem, result, other in zip(problems, results, plain, strict=True):
        assert_stationary(problem, result)
        assert result.fun == approx(other.fun, rel=1e-3)
    assert sum(r.barrier_iterations for r in results) < sum(r.barrier_iterations for r in plain)


def test_the_last_steps_are_left_to_the_whole(runs, monkeypatch):
    monkeypatch.setattr(elimination, "FINAL_TARGET", 1e-4)
    targets, follow = [], elimination.Elimination.follow

    def noted(self, point):
        target, earlier, point = self._whole.iterate.target, len(runs), follow(self, point)
        targets.extend([target] * (len(runs) - earlier))
        return point

    monkeypatch.setattr(elimination.Elimination, "follow", noted)
    for seed in range(4):
        assert_stationary(problem := rivers(seed), nnclib.solve(problem))
    assert min(targets) >= 1e-4


def test_a_part_that_is_lost_leaves_no_trace(runs, monkeypatch):
    monkeypatch.setattr(elimination, "LOST", 0.0)
    result = nnclib.solve(rivers(0))
    assert {is_used for _, is_used in runs} == {False}
    monkeypatch.setattr(elimination, "LEAST_VARIABLES", np.inf)
    assert result.x.tolist() == nnclib.solve(rivers(0)).x.tolist()


def test_a_part_that_ends_far_dearer_than_it_began_is_ignored(runs, monkeypatch):
    begin = RestrictedFunctions.begin

    def cheaper(*args):
        point = begin(*args)
        vars(point)["fun"] = point.fun - 1e6
        return point

    monkeypatch.setattr(RestrictedFunctions, "begin", cheaper)
    assert_stationary(problem := rivers(0), nnclib.solve(problem))
    assert {is_used for _, is_used in runs} == {False}


def test_the_answer_does_not_depend_on_what_fresh_memory_holds(runs, monkeypatch):
    first, empty = nnclib.solve(rivers(0)), np.empty

    def spoilt(*args, **keywords):
        array = empty(*args, **keywords)
        if array.dtype == float:
            array.fill(np.nan)
        return array

    monkeypatch.setattr(np, "empty", spoilt)
    assert nnclib.solve(rivers(0)).x.tolist() == first.x.tolist()
    assert runs


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_bad_guess_at_the_stiffness_still_ends_at_an_optimum(runs, monkeypatch, factor):
    stiffness = Substeps._stiffness
    monkeypatch.setattr(Substeps, "_stiffness", lambda substeps: factor * stiffness(substeps))
    assert_stationary(problem := rivers(1), nnclib.solve(problem))
    assert runs


def test_clusters_too_large_to_be_cheap_take_no_steps(runs, monkeypatch):
    monkeypatch.setattr(clusters, "LARGEST_PART", 0.9 / N_RIVERS)
    assert nnclib.solve(rivers(0)).success
    assert not runs


def test_differences_are_not_spent_on_a_part(runs):
    assert nnclib.solve(rivers(0, jac="2-point")).success
    assert not runs


def test_ctrl_c_in_a_part_returns_a_point_of_the_whole(runs, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(RestrictedFunctions, "row_hessians", interrupt)
        stopped = nnclib.solve(problem := rivers(0))
    assert stopped.status == "interrupted"
    assert_stationary(problem, nnclib.solve(problem, warm_start=stopped))


@pytest.mark.parametrize("is_scaled", [False, True])
def test_a_restricted_problem_is_the_whole_with_its_other_arcs_held(is_scaled):
    rng, n = np.random.default_rng(0), 7
    linear, cubic, curvature = rng.normal(size=(2, n)), rng.normal(size=(3, n)), np.ones((n, n))
    rows = NonlinearConstraint(lambda x: (cubic @ x) ** 3, -1, 1, jac="auto")
    network = Network([0, 1, 2, -1, 0, 3, 2], [1, 2, 3, 0, -1, -1, 0], np.zeros(4), -9.0, 9.0)
    objective = Objective(lambda x: 0.5 * x @ curvature @ x, jac="auto")
    problem = Problem(network, objective, [LinearConstraint(linear, 0, 2), rows])
    whole, unit = Functions(problem, None, lambda: None), np.ones(n)
    if is_scaled:
        whole = ScaledFunctions(whole, unit := 2.0 ** rng.integers(-1, 2, n), np.ones(4))
    arcs, kept = np.array([1, 2, 5]), np.array([1, 2, 4])
    part = Part(arcs, np.array([1, 2, 3]), kept, np.array([0, 1]), np.array([2]))
    price, stiffness, weights, own, exchange = rng.uniform(0.5, 1, (5, 3))
    functions, x = RestrictedFunctions(whole, part), rng.normal(size=n)
    functions.begin(whole.at(x / unit), price, stiffness)
    point, x[arcs] = functions.at(np.r_[own, exchange]), own * unit[arcs]

    incidence = network.incidence().toarray()[1:, arcs]
    assert functions.network.incidence().toarray() == approx(
        np.c_[incidence, np.eye(3, 2), np.zeros(3)]
    )
    cost = 0.5 * x @ curvature @ x + price @ exchange + 0.5 * stiffness @ exchange**2
    assert point.fun == approx(cost)
    assert point.gradient == approx(
        np.r_[(curvature @ x * unit)[arcs], price + stiffness * exchange]
    )
    assert point.activity == approx(np.r_[linear @ x, (cubic @ x) ** 3][kept] + [0, 0, exchange[2]])
    jacobian = np.r_[linear, 3 * (cubic @ x)[:, None] ** 2 * cubic] * unit
    expected = np.c_[jacobian[np.ix_(kept, arcs)], np.diag([0, 0, 1])]
    assert point.jacobian.to_scipy().toarray() == approx(expected)
    hessian = curvature + cubic.T * (6 * (cubic @ x) * [weights[1], 0, weights[2]]) @ cubic
    expected = sp.block_diag(
        [(unit * hessian * unit[:, None])[np.ix_(arcs, arcs)], np.diag(stiffness)]
    )
    terms = functions.objective_hessian(point.x) + functions.row_hessians(point.x, weights)
    assert nnclib.linalg.add_matrices(terms, 6).to_scipy().toarray() == approx(expected.toarray())
