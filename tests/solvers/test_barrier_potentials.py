"""AC grids, whose stiff rows tie voltages together, end at their published optima with no pivot."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import NonlinearConstraint

import nnclib
from benchmarks.ac_grids import ACGrid
from benchmarks.instances import gas_network, hydrothermal, water_network
from nnclib import Network, Problem, Quadratic
from nnclib.io import read_matpower
from nnclib.solvers._start.barrier import stepper

# The AC column of BASELINE.md in release 23.07 of the IEEE PES Power Grid Library.
PUBLISHED = {
    "case14_ieee": 2.1781e3,
    "case24_ieee_rts": 6.3352e4,
    "case73_ieee_rts": 1.8976e5,
    "case118_ieee": 9.7214e4,
    "case300_ieee": 5.6522e5,
    "case1354_pegase": 1.2588e6,
    "case2000_goc": 9.7343e5,
}


def read(data, name):
    return read_matpower(data / "matpower" / f"pglib_opf_{name}.m")


def assert_obeys_ohms_law(grid, x):
    """The power at each branch's ends, from complex voltages and currents."""
    n, count, (ff, ft, tf, tt) = grid.n_buses, 2 * len(grid.rating), grid.admittances
    phasor = x[-2 * n : -n] * np.exp(1j * x[-n:])
    here, there = phasor[grid.start], phasor[grid.end]
    power = np.r_[here, there] * np.r_[ff * here + ft * there, tf * here + tt * there].conj()
    assert x[:count] + 1j * x[count : 2 * count] == approx(power, abs=1e-6)
    assert (abs(power) <= np.tile(grid.rating, 2) + 1e-6).all()


@pytest.mark.parametrize("is_flat", [False, True], ids=["no start", "flat start"])
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optimum(data, name, is_flat):
    grid = ACGrid(read(data, name))
    result = nnclib.solve(grid.problem, x0=grid.flat_start() if is_flat else None)
    assert result.success
    assert result.fun + grid.fixed_cost == approx(PUBLISHED[name], rel=5e-5)
    assert_obeys_ohms_law(grid, result.x)
    assert result.barrier_iterations <= 30
    assert result.major_iterations <= 2


@pytest.mark.parametrize("name", ["case300_ieee", "case1354_pegase", "case2000_goc"])
def test_warm_start_takes_fewer_steps(data, name):
    """Idle branches leave their limits all but flat, which must not set those rows' scales."""
    case = read(data, name)
    earlier, problem = nnclib.solve(ACGrid(case).problem), ACGrid(case, load=0.999).problem
    cold, warm = nnclib.solve(problem), nnclib.solve(problem, warm_start=earlier)
    assert warm.success
    assert warm.fun == approx(cold.fun, rel=1e-7)
    assert warm.barrier_iterations < cold.barrier_iterations


def test_new_costs_from_a_basis_without_prices_are_not_left_to_pivots(data):
    """The point is feasible, and few variables are held that could show a wrong price."""
    old = ACGrid(read(data, "case300_ieee")).problem
    earlier, cost = nnclib.solve(old), old.objective.cost
    cost = cost * np.random.default_rng(0).lognormal(0, 0.2, len(cost))
    problem = Problem(old.network, nnclib.Quadratic(cost), old.constraints)
    result = nnclib.solve(problem, warm_start=nnclib.WarmStart(earlier.x, earlier.basis))
    assert result.success
    assert result.fun == approx(nnclib.solve(problem).fun, rel=1e-7)
    assert result.major_iterations <= 2


# The costs are Ipopt's, from a flat start.
@pytest.mark.parametrize(
    ("degrees", "impedance", "cost"),
    [(2, 1e-3, 563566.0), (10, 1e-2, 570133.2), (10, 1e-3, 570326.5)],
)
def test_stiff_phase_shifters_far_from_met(data, degrees, impedance, cost):
    case = read(data, "case300_ieee")
    branch = case.branch.copy()
    branch[3::25, 2:4] *= impedance
    branch[3::25, 9] = degrees
    result = nnclib.solve(ACGrid(replace(case, branch=branch)).problem, time_limit=60)
    assert result.success
    assert result.fun == approx(cost, rel=1e-5)
    assert result.barrier_iterations <= 80


def test_load_beyond_reach_gets_a_verdict_without_pivots(data):
    """The units could supply it, but not over these branches. Ipopt finds no solution either."""
    result = nnclib.solve(ACGrid(read(data, "case300_ieee"), load=1.15).problem, time_limit=60)
    assert result.status == "locally_infeasible"
    assert result.major_iterations == 0


def test_limits_on_small_pipes_are_not_left_to_pivots():
    problem = gas_network(50)
    network, free = problem.network, nnclib.solve(problem)
    chosen = np.random.default_rng(3).choice(
        np.flatnonzero(free.x > network.lower.clip(0) + 1e-6), 10
    )
    upper = network.upper.copy()
    upper[chosen] = 0.7 * free.x[chosen] + 0.3 * network.lower[chosen].clip(0)
    limited = Network(network.tail, network.head, network.supply, network.lower, upper)
    result = nnclib.solve(Problem(limited, problem.objective, problem.constraints), time_limit=60)
    assert result.success
    assert result.fun >= free.fun * (1 - 1e-6)
    assert problem.constraints[0].fun(result.x) == approx(0, abs=1e-4)
    assert result.minor_iterations < 1000


def ring(n):
    """Minus the cyclic sum of neighbours' products, on the unit sphere."""
    network = Network(np.full(n, -1), np.full(n, -1), [], -np.inf, np.inf)
    neighbours = np.roll(np.eye(n), 1, axis=0)
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, jac="auto")
    return Problem(network, Quadratic(np.zeros(n), -neighbours - neighbours.T), [sphere])


def verdicts_on(problem, monkeypatch, x0=None):
    verdicts, judge = [], stepper.couples_potentials
    monkeypatch.setattr(
        stepper, "couples_potentials", lambda qp: verdicts.append(judge(qp)) or verdicts[-1]
    )
    result = nnclib.solve(problem, x0=x0, crash="barrier")
    assert result.success
    return set(verdicts), result.fun


def test_flows_and_small_webs_keep_their_own_barrier(monkeypatch):
    for problem in hydrothermal("A24"), gas_network(10), water_network(10), ring(10):
        assert True not in verdicts_on(problem, monkeypatch)[0]


def test_an_indefinite_web_ends_at_its_least_eigenvalue(monkeypatch):
    start = np.random.default_rng(0).normal(size=40)
    assert verdicts_on(ring(40), monkeypatch, start) == ({True}, approx(-1.0))
