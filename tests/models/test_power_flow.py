import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from nnclib import solve
from nnclib.io import read_matpower
from nnclib.models import DCOptimalPowerFlow, PowerCase
from tests.io.samples import MATPOWER, MATPOWER_COST, write

COSTS = {
    "case5_pjm": 17479.89693,
    "case14_ieee": 2051.526309,
    "case24_ieee_rts": 61001.24031,
    "case73_ieee_rts": 183003.7209,
    "case118_ieee": 93132.67929,
    "case300_ieee": 517585.5349,
    "case1354_pegase": 1218096.856,
    "case2000_goc": 943643.9700,
}


@pytest.fixture
def triangle(tmp_path):
    return read_matpower(write(tmp_path, "case.m", MATPOWER))


def edited(case, table, place, value):
    values = getattr(case, table).copy()
    values[place] = value
    return replace(case, **{table: values})


def dispatch(case):
    model = DCOptimalPowerFlow(case)
    result = solve(model.problem, time_limit=60)
    assert result.success, result.message
    return model.solution(result)


def by_angles(case):
    """HiGHS on the textbook model, with angles and no loops. Costs must be linear or piecewise."""
    bus, gen, branch = case.bus, case.gen, case.branch
    row = {number: place for place, number in enumerate(bus[:, 0])}
    n, g = len(bus), len(gen)
    live = bus[:, 1] != 4
    unit = sp.eye_array(n + 2 * g, format="csr")  # angles, outputs, costs
    balance, load, rows, limits = sp.lil_array((n, n + 2 * g)), bus[:, 2] + bus[:, 4], [], []
    bounds = [(np.radians(b[8]),) * 2 if b[1] == 3 else (None, None) for b in bus]
    for f, t, _, x, _, rate, _, _, tap, shift, status, low, high in branch[:, :13]:
        f, t = row[f], row[t]
        if status and live[f] and live[t]:
            b, gap = case.base_mva / (x * (tap or 1)), unit[[f]] - unit[[t]]
            for end, sign in (f, 1), (t, -1):
                balance[end, f] -= sign * b
                balance[end, t] += sign * b
                load[end] -= sign * b * np.radians(shift)
            for sign, angle in (1, high), (-1, -low):
                rows += [sign * b * gap, sign * gap]
                limits.append((rate or 1e9) + sign * b * np.radians(shift))
                limits.append(np.radians(angle) if (low or high) and angle < 360 else 1e9)
    is_on = [each[7] > 0 and live[row[each[0]]] for each in gen]
    for k, cost in enumerate(case.gencost[:g]):
        balance[row[gen[k, 0]], n + k] = 1
        bounds.append((gen[k, 9], gen[k, 8]) if is_on[k] else (0, 0))
        if cost[0] == 1:
            p, c = cost[4 : 4 + 2 * int(cost[3])].reshape(-1, 2).T
            lines = [np.polyfit(p[i : i + 2], c[i : i + 2], 1) for i in range(len(p) - 1)]
        else:
            lines = [cost[2 + int(cost[3]) : 4 + int(cost[3])]]
        rows += [slope * unit[[n + k]] - unit[[n + g + k]] for slope, _ in lines]
        limits += [-intercept for _, intercept in lines]
    cost, bounds = np.append(np.zeros(n + g), is_on), bounds + [(None, None)] * g
    return linprog(cost, sp.vstack(rows), limits, balance.tocsr()[live], load[live], bounds)


def random_case(seed):
    """Two islands and an isolated bus, with every convention somewhere."""
    random = np.random.default_rng(seed)
    bus = np.zeros((13, 13))
    bus[:, 0], bus[:, 1] = random.permutation(40)[:13] + 1, [3, *[1] * 11, 4]
    bus[:, 2], bus[:, 4] = random.uniform(-10, 60, 13), random.uniform(0, 3, 13)
    gen = np.zeros((26, 10))
    gen[:, 0], gen[:, 7] = np.tile(bus[:, 0], 2), [1] * 13 + [*random.integers(2, size=13)]
    gen[:, 8], gen[:, 9] = random.uniform(80, 200, 26), random.uniform(-20, 25, 26)
    gen[:13, 9] = -100
    gencost = np.zeros((26, 12))
    gencost[:13, :6] = [[2, 0, 0, 2, *random.uniform(20, 60, 2)] for _ in range(13)]
    for each in gencost[13:]:
        values = np.cumsum(30 * np.sort(random.uniform(5, 70, 4)))
        each[:] = 1, 0, 0, 4, *np.column_stack([[-10, 20, 50, 80], values]).ravel()
    ends = [random.choice(part, 2, replace=False) for part in [8] * 16 + [range(8, 13)] * 8]
    branch = np.zeros((24, 13))
    branch[:, :2], branch[:, 3] = bus[ends, 0], random.uniform(0.05, 0.3, 24)
    branch[0, 3] = -0.02
    for column, values in {5: [0, 40, 70], 8: [0, 0.9], 9: [0, 0, 1], 10: [0, 1, 1, 1]}.items():
        branch[:, column] = random.choice(values, 24)
    branch[:, 11:] = random.choice([(0, 0), (-360, 360), (-3, 4), (-360, 3), (0, 360)], 24)
    return PowerCase(base_mva=50, bus=bus, gen=gen, branch=branch, gencost=gencost)


@pytest.mark.parametrize("name", COSTS)
def test_the_benchmark_costs_match(data, name):
    case = read_matpower(data / "matpower" / f"pglib_opf_{name}.m")
    assert dispatch(case).cost == pytest.approx(COSTS[name], rel=1e-7)


@pytest.mark.parametrize("name", ["case5_pjm", "case118_ieee", "case300_ieee"])
def test_prices_on_congested_benchmarks_match_highs(data, name):
    case = read_matpower(data / "matpower" / f"pglib_opf_{name}.m")
    solution = dispatch(case)
    assert np.ptp(solution.price) > 1
    assert solution.price == pytest.approx(by_angles(case).eqlin.marginals, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_every_convention_agrees_with_the_model_in_angles(seed):
    case = random_case(seed)
    solution, peer = dispatch(case), by_angles(case)
    assert solution.cost == pytest.approx(peer.fun, rel=1e-8)
    assert solution.price[:-1] == pytest.approx(peer.eqlin.marginals, abs=1e-6)
    assert solution.dispatch == pytest.approx(peer.x[13:39], abs=1e-5)
    assert np.isnan(solution.price[-1])
    start, end = case.branch_ends
    drop = np.radians(solution.angle[start] - solution.angle[end]) - case.shift
    expected = np.where(case.branch_in_service, 50 * drop / case.reactance, 0)
    assert solution.flow == pytest.approx(expected, abs=1e-6)


def test_a_congested_triangle_has_its_textbook_prices(triangle):
    solution = dispatch(triangle)
    assert solution.cost == pytest.approx(MATPOWER_COST)
    assert solution.dispatch == pytest.approx([90, 60])
    assert solution.flow == pytest.approx([10, 70, 80])
    assert solution.price == pytest.approx([10, 30, 50])
    assert solution.congestion_price == pytest.approx([0, 0, 60])
    assert solution.angle == pytest.approx(np.degrees([0, -0.01, -0.08]))


def test_two_reference_buses_hold_their_angles(triangle):
    case = edited(triangle, "bus", (1, [1, 8]), [3, 1.0])
    solution = dispatch(case)
    assert solution.angle[:2] == pytest.approx([0, 1])
    assert solution.cost == pytest.approx(by_angles(case).fun)


def test_a_branch_without_reactance_joins_its_buses(triangle):
    solution = dispatch(edited(triangle, "branch", (0, [3, 11, 12]), [0, -30, 30]))
    assert solution.flow == pytest.approx([75, 75, 75])


def test_a_cubic_cost_is_dispatched_to_equal_marginal_costs(triangle):
    reactive = [[2, 0, 0, 1, 99, 0, 0, 0]] * 2
    case = replace(
        triangle, gencost=[[2, 0, 0, 4, 0.004, 0, 0, 7], [2, 0, 0, 2, 30, 0, 0, 0], *reactive]
    )
    solution = dispatch(case)
    assert solution.dispatch == pytest.approx([50, 100], rel=1e-5)
    assert solution.cost == pytest.approx(507 + 3000)


def test_a_nonconvex_piecewise_cost_is_refused(triangle):
    case = replace(triangle, gencost=[[1, 0, 0, 3, 0, 0, 50, 900, 200, 1000]] * 2)
    with pytest.raises(ValueError, match=r"gencost row 1: .* slope falls at 50 MW"):
        DCOptimalPowerFlow(case)


def test_a_stranded_load_is_named_by_its_bus(triangle):
    result = solve(DCOptimalPowerFlow(edited(triangle, "branch", ([1, 2], 10), 0)).problem)
    assert result.status == "infeasible"
    assert "bus 7" in result.message


def test_the_problem_can_travel_to_another_process(triangle):
    problem = pickle.loads(pickle.dumps(DCOptimalPowerFlow(triangle).problem))
    assert solve(problem).fun == pytest.approx(MATPOWER_COST)
    assert problem.network.arc_name(4) == "branch 3 from bus 1 to 7"
