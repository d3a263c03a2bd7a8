"""Large problems whose nonlinear rows cannot be met get their verdict without pivots."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy import inf
from pytest import approx
from scipy.optimize import LinearConstraint, NonlinearConstraint

import nnclib
from benchmarks.instances import meshed_grid
from nnclib import Network, Problem, Quadratic
from nnclib.solvers._start.barrier import crash, infeasibility
from nnclib.solvers._start.barrier.crash import BarrierCrash
from nnclib.solvers._start.barrier.restoration import ElasticBarrier

HOURS, INFLOW = 800, 4.0


def power(q):
    return q - 0.02 * q * q


def short_lake(shortage, sides=(0, 0), sign=1, rows=()):
    """Arcs: discharge, storage, power. Power is concave, so an even discharge gives the most."""
    n = HOURS
    t, out = np.arange(n), np.full(n, -1)
    lower, upper = np.repeat([0.0, -50, 0], n), np.repeat([10.0, 50, 12], n)
    lower[2 * n - 1] = 0
    supply = np.repeat([INFLOW, -power(INFLOW) - shortage], n)
    network = Network(np.r_[t, t, out], np.r_[out, t[1:], -1, n + t], supply, lower, upper)
    plant = NonlinearConstraint(lambda x: sign * (power(x[:n]) - x[2 * n :]), *sides, jac="auto")
    return Problem(network, Quadratic(-1.0 * (np.arange(3 * n) == 2 * n - 1)), [plant, *rows])


def lacking(x):
    return np.maximum(x[2 * HOURS :] - power(x[:HOURS]), 0).sum()


@pytest.mark.parametrize("shortage", [2.0, 0.1, 1e-3])
@pytest.mark.parametrize(("sides", "sign"), [((0, 0), 1), ((0, inf), 1), ((-inf, 0), -1)])
def test_the_least_violation_is_that_of_an_even_discharge(shortage, sides, sign):
    problem = short_lake(shortage, sides, sign)
    result = nnclib.solve(problem)
    assert (result.status, result.minor_iterations) == ("locally_infeasible", 0)
    assert result.barrier_iterations < 100
    assert lacking(result.x) == approx(HOURS * shortage, rel=2e-3)
    assert problem.network.incidence() @ result.x == approx(problem.network.supply, abs=1e-4)
    assert "constraint 0" in result.message


def test_a_row_that_only_its_curvature_keeps_out_of_reach_is_not_left_to_pivots():
    """A sum of squares is to be negative. Each linearisation of that can be met."""
    grid = meshed_grid(35)
    squares = NonlinearConstraint(lambda x: x[:10] @ x[:10], -inf, -1, jac="auto")
    result = nnclib.solve(Problem(grid.network, grid.objective, [*grid.constraints, squares]))
    weights = 2.0 * (np.arange(grid.network.n_arcs) < 10)
    least = nnclib.solve(Problem(grid.network, Quadratic(0 * weights, weights), grid.constraints))
    assert (result.status, result.minor_iterations) == ("locally_infeasible", 0)
    assert squares.fun(result.x) + 1 == approx(least.fun + 1, rel=2e-3)


def test_a_lake_that_barely_suffices_is_solved():
    result = nnclib.solve(short_lake(-1e-4))
    assert result.success
    assert lacking(result.x) < 1e-4


def test_warm_starts_cross_the_limit_both_ways():
    enough = nnclib.solve(short_lake(-0.01))
    short = nnclib.solve(short_lake(0.1), warm_start=enough)
    assert (short.status, short.minor_iterations) == ("locally_infeasible", 0)
    again = nnclib.solve(short_lake(-0.01), warm_start=short)
    assert (again.status, again.fun) == ("optimal", approx(enough.fun, rel=1e-6))


def test_too_much_water_is_not_left_on_the_saddle_of_an_even_discharge():
    """The lake can keep 50. The rest gives the least surplus of power if few hours take it all."""
    result = nnclib.solve(short_lake(-0.1))
    even = HOURS * (power(INFLOW - 50 / HOURS) - power(INFLOW) + 0.1)
    assert (result.status, result.minor_iterations) == ("locally_infeasible", 0)
    assert np.abs(power(result.x[:HOURS]) - result.x[2 * HOURS :]).sum() < 0.95 * even


def test_a_false_alarm_leaves_the_solve_as_it_was(monkeypatch):
    expected = nnclib.solve(short_lake(-0.01))
    monkeypatch.setattr(infeasibility, "DIVERGING_STEPS", 0)
    result = nnclib.solve(short_lake(-0.01))
    assert "elastic" in {line.stage for line in result.history}
    assert result.success
    assert result.x.tolist() == expected.x.tolist()


def test_a_feasible_point_from_the_second_start_overrules_a_minimum_from_the_first(monkeypatch):
    run, starts = ElasticBarrier.run, []

    def is_trapped_at_first(barrier, has_guess):
        starts.append(least := run(barrier, has_guess))
        return least if len(starts) > 1 else least._replace(violation=1.0)

    monkeypatch.setattr(infeasibility, "DIVERGING_STEPS", 0)
    monkeypatch.setattr(ElasticBarrier, "run", is_trapped_at_first)
    assert nnclib.solve(short_lake(-0.01)).success
    assert len(starts) == 2


def test_a_barrier_that_begins_again_from_feasible_flows_does_not_doubt_them(monkeypatch):
    run, follow, starts = ElasticBarrier.run, BarrierCrash.run, []

    def is_trapped_later(barrier, has_guess):
        starts.append(least := run(barrier, has_guess))
        return least if len(starts) == 1 else least._replace(violation=1.0)

    def is_lost_at_first(barrier, first, is_warm):
        with monkeypatch.context() as patch:
            patch.setattr(crash, "USABLE", crash.USABLE if starts else 0.0)
            return follow(barrier, first, is_warm=is_warm)

    monkeypatch.setattr(infeasibility, "DIVERGING_STEPS", 0)
    monkeypatch.setattr(ElasticBarrier, "run", is_trapped_later)
    monkeypatch.setattr(BarrierCrash, "run", is_lost_at_first)
    result = nnclib.solve(short_lake(-0.01))
    assert (result.status, len(starts)) == ("optimal", 1)
    assert lacking(result.x) < 1e-4


def test_the_elastic_prices_prove_a_conflict_among_the_linear_rows(monkeypatch):
    """Each discharge is to exceed the inflow, in rows of unlike scales that follow the curved."""
    scale = 10.0 ** np.random.default_rng(0).uniform(-2, 2, HOURS)
    rows = LinearConstraint(sp.diags_array(scale, shape=(HOURS, 3 * HOURS)), 4.1 * scale, inf)
    monkeypatch.setattr(infeasibility, "DIVERGING_STEPS", 0)
    result = nnclib.solve(problem := short_lake(0.1, rows=[rows]))
    assert (result.status, result.history[-1].stage) == ("infeasible", "elastic")
    network, nodes = problem.network, result.certificate.node_weights
    curved, weights = result.certificate.constraint_weights
    activity = network.incidence().T @ nodes + rows.A.T @ weights
    most = activity @ np.where(activity > 0, network.upper, network.lower)
    assert not curved.any()
    assert weights.min() >= 0
    assert nodes @ network.supply + weights @ rows.lb > most


def test_the_callback_sees_the_users_arcs_and_can_stop_the_search():
    seen = []

    def stops_when_elastic(line):
        seen.append(len(line.x))
        return line.stage == "elastic"

    result = nnclib.solve(short_lake(0.1), callback=stops_when_elastic)
    assert result.status == "interrupted"
    assert {*seen, len(result.x)} == {3 * HOURS}
