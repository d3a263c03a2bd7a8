"""What makes a schedule one that can be run, on cases small enough to work out by hand."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import PPoly

import nnclib
from nnclib.models import hydrothermal as ht
from nnclib.models.hydrothermal._curves import fit
from nnclib.models.hydrothermal._formula import FIRST, SECOND, VALUE
from nnclib.models.hydrothermal._production import Production
from tests.models import hydro_cases as cases
from tests.models.hydro_cases import edit
from tests.models.hydro_oracle import ipopt_cost, resimulate, spline

COAL = ht.ThermalUnit(name="coal", p_max=100, cost_linear=20)
GAS = ht.ThermalUnit(name="gas", p_max=100, cost_linear=50)
LAKE = ht.Reservoir(name="lake", v_initial=500, v_max=1000, water_value=30)
PLANT = ht.Plant(reservoir="lake", q_max=40, c_q=1)


def town(load, n=3, period=None, **tables):
    periods, buses = [ht.Period(**period or {})] * n, [ht.Bus(name="town", load=load)]
    return ht.Case(volume_per_flow_hour=1, periods=periods, buses=buses, **tables)


def solve(case):
    model = ht.HydrothermalModel(case)
    return model.schedule(nnclib.solve(model.problem, tol=1e-9, time_limit=60))


def most_reserve(case, way):
    """The largest requirement that can be met, to 0.01 MW."""
    low, high = 0.0, 200.0
    while high - low > 0.01:
        middle = (low + high) / 2
        is_met = solve(cases.each_period(case, **{f"reserve_{way}": middle})).result.success
        low, high = (middle, high) if is_met else (low, middle)
    return low


@pytest.mark.parametrize(
    ("changes", "up", "down"),
    [
        ({"p_max": 100}, 10, 30),
        ({"p_max": 35}, 5, 30),
        ({"p_min": 25}, 10, 5),
        ({"q_min": 22}, 10, 8),
        ({"q_max": 100, "c_q": 2, "c_qq": -0.02}, 20, 30),  # 50 MW at its peak, none wide open
    ],
)
def test_a_plant_offers_only_what_its_turbines_allow(changes, up, down):
    case = town(30, 1, reservoirs=[LAKE], plants=[replace(PLANT, **changes)])
    assert (most_reserve(case, "up"), most_reserve(case, "down")) == approx((up, down), abs=0.02)


def test_a_plant_at_its_least_discharge_offers_no_down_reserve_at_any_head():
    plant = ht.Plant(reservoir="lake", q_min=20, q_max=40, productivity=0.01, forebay=[50, 0.1])
    case = town(0, 1, reservoirs=[LAKE], plants=[plant], head_volume="start")
    assert most_reserve(edit(case, "buses", 0, load=20), "down") == approx(0, abs=0.02)
    assert most_reserve(edit(case, "buses", 0, load=27), "down") == approx(7, abs=0.02)


def test_available_reserve_follows_the_head_and_the_water():
    plant = ht.Plant(reservoir="lake", q_max=40, productivity=0.01, forebay=[50, 0.1])
    fixed = town(10, 1, reservoirs=[LAKE], plants=[plant], head_volume="start")
    case = replace(fixed, hydro_reserve="available")
    assert most_reserve(fixed, "up") == approx(60 - 10, abs=0.02)
    assert most_reserve(case, "up") == approx(40 - 10, abs=0.02)
    case = edit(case, "reservoirs", 0, v_min=478)
    assert most_reserve(case, "up") == approx(12, abs=0.02)
    assert most_reserve(replace(case, reserve_hours=3), "up") == approx(4, abs=0.02)


def test_a_lake_with_no_maximum_offers_the_head_that_its_water_could_give():
    plant = ht.Plant(reservoir="lake", q_max=40, p_max=150, productivity=0.01, forebay=[50, 0.1])
    case = town(10, 1, reservoirs=[replace(LAKE, v_max=None, inflow=100)], plants=[plant])
    assert most_reserve(case, "up") == approx(44 - 10, abs=0.02)


def test_available_reserve_keeps_within_the_rivers_limit():
    lake = replace(LAKE, outflow_max=25)
    case = town(10, 1, {"reserve_up": 20}, reservoirs=[lake], plants=[PLANT])
    assert "up to 5.0 MW short" in solve(case).warnings[0]
    assert most_reserve(replace(case, hydro_reserve="available"), "up") == approx(15, abs=0.02)


def test_reserve_that_is_met_only_on_paper_is_a_warning():
    lake = replace(LAKE, v_initial=15)
    case = town(10, 1, {"reserve_up": 25}, reservoirs=[lake], plants=[PLANT])
    with pytest.warns(
        UserWarning, match="only on paper: .* 20.0 MW short for the system in hour 1"
    ):
        assert ht.HydrothermalModel(case).solve().result.success
    assert not solve(edit(case, "periods", 0, reserve_up=5)).warnings


FILLING = ht.Reservoir(name="lake", v_initial=50, v_max=100, inflow=60, water_value=10)
BELOW = ht.Reservoir(name="pond", v_initial=0, v_max=15)


@pytest.mark.parametrize(
    ("load", "changes", "spill"),
    [
        (90, {}, [0, 0, 10, 20]),
        (20, {}, [0, 30, 40, 40]),  # hydro has no price here
        (90, {"reservoirs": [replace(FILLING, spill_max=12)]}, [0, 6, 12, 12]),
        (90, {"reservoirs": [replace(FILLING, spill_cost=3)]}, [0, 0, 10, 20]),
        (90, {"reservoirs": [replace(FILLING, water_value=0)]}, [0, 0, 10, 20]),
        (
            90,
            {"reservoirs": [replace(FILLING, downstream="pond", travel_h=1), BELOW]},
            [0, 0, 10, 20],
        ),
        (20, {"plants": [replace(PLANT, c_q=0.5, c_vq=0.005)]}, None),
    ],
)
def test_a_lake_spills_as_late_as_it_can(load, changes, spill):
    case = replace(town(load, 4, thermal=[COAL], reservoirs=[FILLING], plants=[PLANT]), **changes)
    model = ht.HydrothermalModel(case)
    for crash in "network", "barrier":
        result = nnclib.solve(model.problem, tol=1e-9, crash=crash)
        schedule = model.schedule(result)
        if spill is None:
            assert (schedule.spill["lake"] < 1e-6) == approx(schedule.volume["lake"] < 100 - 1e-6)
        else:
            assert schedule.spill["lake"] == approx(spill, abs=1e-6)
        assert resimulate(case, vars(schedule)).cost == approx(result.fun, abs=1e-6)
        assert schedule.result.fun == result.fun
        assert (schedule.result.node_prices == result.node_prices).all()
        again = nnclib.solve(model.problem, warm_start=schedule.result)
        assert (again.status, again.fun) == ("optimal", approx(result.fun, abs=1e-6))


def test_a_spill_that_pays_is_left_alone():
    lakes = [replace(FILLING, downstream="pond"), replace(BELOW, v_max=0)]
    case = town(90, 4, thermal=[COAL], reservoirs=lakes, plants=[replace(PLANT, reservoir="pond")])
    assert solve(case).spill["lake"][0] == approx(40)


@pytest.mark.parametrize(
    ("case", "price"),
    [
        (town([0, 50, 0], thermal=[GAS, COAL]), [20, 20, 20]),
        (town([100, 200, 0], thermal=[COAL, GAS]), [50, None, 20]),
        (town([0, 50, 50], thermal=[replace(COAL, ramp_up=50), GAS]), [20, None, 20]),
        (town([30, 60, 30], thermal=[replace(COAL, p_min=30)]), [20, 20, 20]),
        (town([0, 0, 100], thermal=[COAL], reservoirs=[LAKE], plants=[PLANT]), [20, 20, 30]),
        (town([0, 0, 0], thermal=[GAS], reservoirs=[LAKE], plants=[PLANT]), [30, 30, 30]),
        (town(0, period={"reserve_up": 10}, thermal=[COAL, GAS]), [20, 20, 20]),
        (town(5, thermal=[COAL], renewables=[ht.Renewable(name="sun", power=5)]), [20, 20, 20]),
        (edit(town([0, 100, 0], thermal=[COAL]), "buses", 0, deficit_cost=900), [20, 900, 20]),
        (
            town(
                25,
                thermal=[GAS],
                reservoirs=[ht.Reservoir(name="lake", v_initial=0, v_max=0, inflow=25)],
                plants=[PLANT],
            ),
            [50, 50, 50],
        ),
    ],
)
def test_a_price_is_that_of_the_next_mwh(case, price):
    found = solve(case).price["town"]
    assert np.isfinite(found).all()
    for period, expected in enumerate(price):
        assert expected is None or found[period] == approx(expected)


def test_an_idle_grid_has_the_price_of_its_cheapest_unit():
    case = cases.each_period(replace(cases.GRID, reservoirs=[], plants=[]), load_factor=0)
    assert np.array([*solve(case).price.values()]) == approx(20)


def test_a_producer_sells_in_the_hours_that_beat_its_water():
    market = ht.Market(name="spot", price=[10, 45, 31], buy_max=0, sell_max=[99, 99, 25])
    schedule = solve(town(0, markets=[market], reservoirs=[LAKE], plants=[PLANT]))
    assert schedule.sale["spot"] == approx([0, 40, 25])
    assert schedule.operating_cost == schedule.costs["sales"] == approx(-45 * 40 - 31 * 25)
    assert schedule.costs["future"] == approx(30 * 65)


def test_the_producer_example_is_a_schedule_that_can_be_run():
    case = ht.example("producer")
    schedule = ht.HydrothermalModel(case).solve(tol=1e-9)
    assert resimulate(case, vars(schedule)).cost == approx(schedule.result.fun)
    assert schedule.result.fun <= ipopt_cost(case)
    assert -schedule.result.fun == approx(90_500, rel=5e-3)  # as the tutorial says
    assert max(schedule.curve_errors["forebay_curve"].values()) < 0.01


def test_a_unit_starts_when_that_pays_only_at_its_best_efficiency():
    curve = [(10, 0.5), (20, 0.75), (30, 0.9), (40, 0.88)]
    plant = replace(PLANT, c_q=0, productivity=0.01, forebay=[100], efficiency_curve=curve)
    market = ht.Market(name="spot", price=[32, 34, 36], buy_max=0)
    model = ht.HydrothermalModel(town(0, markets=[market], reservoirs=[LAKE], plants=[plant]))
    flows = np.linspace(1e-9, 40, 40001)
    power = flows * spline(tuple(curve), flows, True)
    best = sum((price * power - 30 * flows).max() for price in market.price)
    assert -model.solve().result.fun == approx(best, rel=1e-5)
    assert model.solve(callback=lambda _: True).result.status == "interrupted"
    assert model.solve(time_limit=0).result.status == "time_limit"


def test_identical_units_start_one_by_one_and_the_underloaded_are_reported():
    units = [replace(PLANT, name=name, p_min_running=25) for name in "abc"]
    units[0] = replace(units[0], committed=[1, 1, 1, 0])
    schedule = solve(town([30, 44, 90, 30], 4, reservoirs=[LAKE], plants=units))
    expected = [[30, 22, 30, 0], [0, 22, 30, 30], [0, 0, 30, 0]]
    assert np.array([*schedule.hydro.values()]) == approx(np.array(expected))
    assert schedule.hydro_reserve_up["a"] == approx([10, 18, 10, 0])
    assert schedule.violations["p_min_running"].keys() == {"a", "b"}
    assert schedule.warnings == (
        "Units run below their minimum output, by up to 3 MW: a, b in hour 2.",
    )


def test_a_lake_under_its_minimum_refills_before_it_generates():
    lake = replace(LAKE, v_initial=70, v_min=100, inflow=12, water_value=1)
    schedule = solve(town(50, 4, thermal=[COAL], reservoirs=[lake], plants=[PLANT]))
    assert schedule.volume["lake"][[0, 1, 3]] == approx([82, 94, 100])
    assert schedule.violations["v_min"]["lake"] == approx([18, 6, 0, 0])
    assert "below v_min, by up to 18 hm3: lake in hours 1 to 2" in schedule.warnings[0]


@pytest.mark.parametrize("plants", [[], [replace(PLANT, p_min=0)], [PLANT]])
def test_an_infeasible_surplus_names_the_renewable(plants):
    sources = [
        ht.Renewable(name="wind", power=[0, 70, 0]),
        ht.Renewable(name="sun", power=[9, 0, 0]),
    ]
    case = town(50, thermal=[COAL], renewables=sources, reservoirs=[LAKE], plants=plants)
    assert "renewable wind in hour 2; a curtailment_cost" in solve(case).message
    schedule = solve(edit(case, "renewables", 0, curtailment_cost=4))
    assert schedule.curtailment["wind"] == approx([0, 20, 0])
    assert schedule.price["town"][1] == approx(-4)


def test_a_battery_cycles_only_if_that_pays_and_then_with_a_warning():
    battery = ht.Battery(name="cell", p_max=10, energy_max=5, energy_initial=5, efficiency=0.8)
    wind = ht.Renewable(name="wind", power=70, curtailment_cost=0)
    model = ht.HydrothermalModel(town(50, renewables=[wind], batteries=[battery]))
    cycling = solve(edit(model.case, "renewables", 0, curtailment_cost=5))
    assert "charges and discharges at once, to be rid of energy: cell" in cycling.warnings[0]
    tie = model.schedule(nnclib.solve(model.problem, warm_start=cycling.result))
    assert tie.battery_charge["cell"] == approx(0)
    assert not tie.warnings


@pytest.mark.parametrize(
    "points",
    [
        [(0, 5), (10, 7)],
        [(0, 100), (0.1, 104), (1, 107), (50, 120), (2000, 131)],
        [(0, 0), (1, 0), (2, 0.01), (3, 9), (4, 9), (5, 9.1)],
        [(v, 300 + round(v**0.4, 1)) for v in range(0, 900, 3)],
    ],
)
def test_a_level_curve_is_smooth_never_falls_and_states_its_error(points):
    points = tuple(points)
    x, y = np.transpose(points)
    origin, terms, error = fit(points, False)
    curve = PPoly(terms[::-1, 1:], [*origin[1:], np.inf])
    for order in range(3):
        before = curve(np.nextafter(origin[1:], -np.inf), order)
        assert before == approx(curve(origin[1:], order), abs=1e-8)
    assert np.abs(curve(x) - y).max() == approx(error, abs=1e-9)
    assert error < (0.01 if len(x) < 9 else 0.03) * np.ptp(y)
    assert curve(np.linspace(0, 1.2 * x[-1], 5000), 1).min() > -1e-9


def test_an_efficiency_curve_has_one_peak_and_stays_positive_before_its_table():
    points = (10, 0.5), (12, 0.8), (20, 0.93), (25, 0.9)
    curve = spline(points, np.linspace(0.01, 25, 999), True)
    assert np.count_nonzero(np.diff(np.diff(curve) > 0)) == 1
    assert 0 < curve.min() < curve.max() < 0.935


def test_leaving_a_table_is_a_warning():
    case = cases.tabulated(cases.CURVED)
    case = edit(case, "reservoirs", 0, tailrace_curve=[(0, 1), (50, 2.5)])
    assert "leaves the points of a tailrace_curve" in solve(case).warnings[0]


def flooded(inflow, tailrace, spill_max=None):
    """A plant with no storage, whose 40 of discharge give 0.4 MW for each metre of head."""
    lake = ht.Reservoir(name="lake", v_initial=0, v_max=0, inflow=inflow, spill_max=spill_max)
    levels = {"forebay": [100], "tailrace": tailrace, "spill_raises_tailrace": True}
    plant = ht.Plant(reservoir="lake", q_max=40, productivity=0.01, **levels)
    return town(90, len(inflow), thermal=[GAS], reservoirs=[lake], plants=[plant])


@pytest.mark.parametrize(
    ("tailrace", "spill_max", "levels"),
    [
        ([0, 0.2, -1e-3], None, [7.5, 10, 10]),
        ([0, 0.2, -1e-3], 500, [7.5, 7.5, -30]),
        ([0, 0.2, -1e-3], [500, np.inf, 500], [7.5, 10, 10]),
        ([0, -0.12, 3.3e-3, -1e-5], None, [1, 22.5, 28]),  # a dip at 20, then a peak at 200
        ([0, 0.01, 1e-4], None, [0.75, 3.75, 12]),
    ],
)
def test_a_tailrace_that_turns_over_is_held_level_under_free_spill(tailrace, spill_max, levels):
    schedule = solve(flooded([50, 150, 300], tailrace, spill_max))
    assert schedule.hydro["lake"] == approx(0.4 * (100 - np.array(levels)))
    is_held = levels[-1] != approx(np.polyval(tailrace[::-1], 300))
    assert any("held level" in note for note in schedule.warnings) == is_held


def test_a_held_tailrace_has_exact_derivatives():
    tables = ht.HydrothermalModel(flooded([50], [0, 0.2, -1e-3]))._tables
    jet = partial(Production(tables).formula.jet, np.zeros(2, int))
    point = np.array([[30.0, 30.0], [0.0, 0.0], [20.0, 200.0]])
    steps = 1e-3 * np.eye(3)[:, :, None]
    slopes = np.array([jet(point + step) - jet(point - step) for step in steps]) / 2e-3
    assert jet(point)[FIRST : FIRST + 3] == approx(slopes[:, VALUE], abs=1e-8)
    for (i, j), row in SECOND.items():
        assert jet(point)[row] == approx(slopes[i, FIRST + j], abs=1e-8)


def test_an_impossible_level_ramp_is_named():
    case = edit(cases.FLOOD, "reservoirs", 0, spill_max=0, level_ramp_up=0.01, v_max=None)
    schedule = solve(case)
    assert schedule.result.status == "locally_infeasible"
    assert "the rise in level of high in hour" in schedule.message


def test_a_result_with_no_floors_under_its_down_reserve_still_starts():
    case = cases.OPERATING["down reserve over a moving floor"]
    earlier, model = map(ht.HydrothermalModel, case)
    assert earlier.problem.network.n_arcs < model.problem.network.n_arcs
    result, cost = earlier.solve().result, solve(model.case).result.fun
    assert model.solve(warm_start=result).result.fun == approx(cost)
    start = model.warm_start(result, model.layout)
    assert nnclib.solve(model.problem, warm_start=start).fun == approx(cost)


def test_a_result_starts_the_same_system_with_more_rules():
    earlier = ht.HydrothermalModel(cases.TWINS)
    model = ht.HydrothermalModel(cases.operated())
    start = model.warm_start(earlier.solve().result, earlier.layout)
    result = nnclib.solve(model.problem, warm_start=start)
    assert result.fun == approx(solve(model.case).result.fun, rel=1e-6)
