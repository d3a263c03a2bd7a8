import pickle
from dataclasses import replace

import numpy as np
import pytest

from nnclib import solve
from nnclib.io import read_matpower
from nnclib.models import DCOptimalPowerFlow, PowerCase
from tests.io.samples import MATPOWER, MATPOWER_COST, write
from tests.models.power_oracle import by_angles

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
    assert solution.price == pytest.approx(by_angles(case).price, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_every_convention_agrees_with_the_model_in_angles(seed):
    case = random_case(seed)
    solution, peer = dispatch(case), by_angles(case)
    assert solution.cost == pytest.approx(peer.cost, rel=1e-8)
    assert solution.price[:-1] == pytest.approx(peer.price[:-1], abs=1e-6)
    assert solution.dispatch == pytest.approx(peer.dispatch, abs=1e-5)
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
    assert solution.cost == pytest.approx(by_angles(case).cost)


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
    assert problem.network.arc_name(4) == "branch 3 from bus 1 to 7 (rating rateA 80 MW)"


def dc_line(start, end, low, high, loss0=0, loss1=0, status=1):
    return [start, end, status, 0, 0, 0, 0, 1, 1, low, high, 0, 0, 0, 0, loss0, loss1]


def with_rows(case, **rows):
    return replace(case, **{name: [*getattr(case, name), *more] for name, more in rows.items()})


def bus_row(number, load=0, kind=1):
    return [number, kind, load, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]


@pytest.mark.parametrize("seed", range(6))
def test_dc_lines_agree_with_the_model_in_angles(seed):
    case, random = random_case(seed), np.random.default_rng(seed)
    ranges = (0, 30), (-25, 25), (-20, -5), (4, 9), (-9, 0), (0, 50)
    lines = [
        dc_line(
            *random.choice(case.bus_ids, 2, False), *mw, *random.uniform(0, [1, 0.1]), mw[1] < 50
        )
        for mw in ranges
    ]
    costs = [[2, 0, 0, 2, 1.5, 3, 0, 0, 0, 0], [1, 0, 0, 3, -10, 30, 2, 0, 10, 40]] * 3
    case = replace(case, dcline=lines, dclinecost=costs if seed % 2 else None)
    solution, peer = dispatch(case), by_angles(case)
    assert solution.cost == pytest.approx(peer.cost, rel=1e-8)
    assert solution.price == pytest.approx(peer.price, abs=1e-6, nan_ok=True)
    assert solution.dcline_flow[case.dcline_in_service] == pytest.approx(peer.sent, abs=1e-5)
    assert solution.dispatch.sum() - solution.dcline_loss.sum() == pytest.approx(
        case.load[:-1].sum()
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("junk", [np.nan, np.inf, -np.inf, -7.5, 1e300])
def test_a_row_out_of_service_may_hold_anything(triangle, junk):
    def off(width, known):
        return [known.get(column, junk) for column in range(width)]

    case = with_rows(
        triangle,
        bus=[off(13, {0: 9, 1: 4})],
        gen=[off(10, {7: 0}), off(10, {0: 9, 7: 1})],
        gencost=[off(6, {})] * 2,
        branch=[off(13, {10: 0}), off(13, {0: 1, 1: 9, 10: 1})],
        dcline=[off(17, {2: 0})],
    )
    solution = dispatch(replace(case, dclinecost=[off(6, {})]))
    assert solution.cost == pytest.approx(MATPOWER_COST)
    assert solution.flow == pytest.approx([10, 70, 80, 0, 0])


def test_repeated_points_in_a_piecewise_cost_count_once(triangle):
    curves = [0, 0, 0, 0, 200, 2000, 200, 2000], [0, 0, 20, 600, 20, 600, 200, 8700], [0, 5] * 4
    case = with_rows(replace(triangle, gencost=None), gen=[[7, 0, 0, 0, 0, 1, 100, 1, 0, 0]])
    case = replace(case, gencost=[[1, 0, 0, 4, *points] for points in curves])
    assert dispatch(case).cost == pytest.approx(900 + (600 + 40 * 45) + 5)
    for change in ("gencost", (1, 9), 700), ("gen", (2, 8), 10):  # a jump, and no slope to go by
        with pytest.raises(ValueError, match="two or more points"):
            DCOptimalPowerFlow(edited(case, *change))


@pytest.mark.parametrize(
    ("output", "line", "price"),
    [
        ((0, 0), dc_line(1, 8, 0, 9, status=0), np.nan),  # a condenser
        ((-5, 0), dc_line(1, 8, 0, 9, status=0), np.nan),  # a load that could be dispatched
        ((0, 0), dc_line(8, 1, 0, 9), np.nan),  # a DC line that only leaves
        ((0, 0), dc_line(1, 8, 1, 9, loss0=1, loss1=0.5), 20),
        ((4, 4), dc_line(8, 1, 0, 9), 10),  # one whose flow can be cut
    ],
)
def test_a_bus_that_nothing_can_serve_has_no_price(triangle, output, line, price):
    case = with_rows(
        triangle,
        bus=[bus_row(8), bus_row(9), bus_row(10)],
        branch=[[8, 9, 0, 0.1, 0, 0, 0, 0, 0, 0, 1, 0, 0]],
        gen=[[9, 0, 0, 0, 0, 1, 100, 1, *output[::-1]]],
        gencost=[[2, 0, 0, 2, 3, 0]],
        dcline=[line],
    )
    assert dispatch(case).price == pytest.approx([10, 30, 50, price, price, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("limits", "blamed"),
    [
        ([40, -30, 30], "(rating rateA 40 MW)"),
        ([400, -2, 2], "(angle limit angmin -2 and angmax 2)"),
        ([0, -360, 2], "(angle limit angmax 2)"),
        ([40, -30, 1], "(angle limit angmax 1, rating rateA 40 MW backward)"),
    ],
)
def test_an_infeasible_case_blames_the_rating_or_the_angle_limit(triangle, limits, blamed):
    case = edited(triangle, "branch", np.s_[:, [5, 11, 12]], limits)
    result = solve(DCOptimalPowerFlow(case).problem)
    assert result.status == "infeasible"
    assert f"from bus 1 to 7 {blamed}" in result.message
