import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import nnclib
from nnclib.models import hydrothermal as ht
from nnclib.models.hydrothermal._rolling import source_periods
from tests.models import hydro_cases as cases
from tests.models.hydro_cases import BASE, edit
from tests.models.hydro_oracle import at, ipopt_cost, resimulate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:tests")


def solved(case, **settings):
    schedule = ht.HydrothermalModel(case).solve(time_limit=60, **{"tol": 1e-8, **settings})
    assert schedule.result.success, schedule.result.message
    return schedule


@pytest.fixture(scope="module")
def reference(data):
    return json.loads((data / "hydro" / "cascade4_reference.json").read_text())


def test_the_cascade_has_its_known_cost():
    assert f"{ht.HydrothermalModel(ht.example('cascade')).solve().result.fun:.2f}" == "925866.41"


@pytest.mark.parametrize("number", range(12))
def test_cascade_variants(reference, number):
    variant = reference["variants"][number]
    low, high = variant["plant4_q"]
    case = edit(ht.example("cascade"), "plants", 3, q_min=low, q_max=high)
    lakes = [replace(lake, spill_max=None if variant["spill"] else 0) for lake in case.reservoirs]
    case = replace(case, head_volume=variant["volume"], reservoirs=lakes)
    assert solved(case, tol=1e-6).result.fun == approx(variant["cost"], rel=1e-6)


def test_cascade_prices(reference):
    price = solved(ht.example("cascade"), tol=1e-6).price["system"]
    assert price == approx(reference["base"]["price"], abs=1e-4)


@pytest.mark.parametrize("name", cases.ADDITIONS)
def test_each_addition_matters_and_agrees_with_ipopt(name):
    without, case = cases.ADDITIONS[name]
    schedule = solved(case)
    cost = schedule.result.fun
    assert cost == approx(ipopt_cost(case), rel=1e-6)
    assert cost != approx(solved(without).result.fun, rel=2e-5)
    check = resimulate(case, vars(schedule))
    assert check.cost == approx(cost) == sum(schedule.costs.values())
    assert schedule.in_transit == approx(check.in_transit, abs=1e-8)
    for (limit, item, period), miss in check.violations.items():
        reported = schedule.violations.get(limit, {}).get(item, np.zeros(len(case.periods)))
        assert reported[period] == approx(miss, abs=1e-3)
    assert bool(schedule.violations) == name.startswith(("soft", "lake under"))


@pytest.mark.parametrize(
    "case", [cases.everything(), cases.operated(), ht.example("A24")], ids=lambda c: c.name
)
def test_whole_cases_agree_with_ipopt(case):
    assert solved(case).result.fun == approx(ipopt_cost(case), rel=1e-7)


def test_a_release_is_shared_between_the_periods_it_arrives_in():
    lakes = [
        ht.Reservoir(
            name="a", v_initial=0, v_max=0, inflow=[8, 0, 4], downstream="b", travel_h=1.5
        ),
        ht.Reservoir(name="b", v_initial=0, spill_max=0),
    ]
    case = ht.Case(
        volume_per_flow_hour=1,
        periods=[ht.Period(hours=hours) for hours in (1, 1, 2)],
        buses=[ht.Bus(name="none")],
        reservoirs=lakes,
        history=[ht.PastRelease(source="a", start_h=-9, end_h=0, flow=2)],
    )
    schedule = solved(case)
    assert schedule.volume["b"] == approx([2, 2 + 1 + 4, 7 + 4 + 2])
    assert schedule.in_transit == approx({"a": 0, "b": 6})


def test_one_cut_is_the_same_as_water_values():
    case = replace(edit(BASE, "reservoirs", 0, travel_h=8), history=cases.past("high", 50))
    cut = ht.Cut(name="only", constant=1e11, values={"high": 9000, "low": 3500})
    cost = solved(cases.valued(case)).result.fun
    assert solved(replace(case, cuts=[cut])).result.fun == approx(cost)


def slope(case, table, row, field, period, step):
    """The change in cost per unit of one value in one period, by central differences."""
    record, costs = getattr(case, table)[row], []
    for change in step, -step:
        if table == "periods":
            value = getattr(record, field) + change
        else:
            value = [at(getattr(record, field), t) for t in range(len(case.periods))]
            value[period] += change
        costs.append(solved(edit(case, table, row, **{field: value}), tol=1e-9).result.fun)
    return (costs[0] - costs[1]) / (2 * step) / case.periods[period].hours


@pytest.mark.parametrize("period", [1, 2, 3, 5])
def test_prices_and_water_values_match_differences(period):
    case = cases.everything()
    schedule = solved(case)
    for row, bus in enumerate(case.buses[:4]):
        expected = slope(case, "buses", row, "load", period, 1e-2)
        assert schedule.price[bus.name][period] == approx(expected, rel=1e-4)
    for row, lake in enumerate(case.reservoirs):
        expected = -slope(case, "reservoirs", row, "inflow", period, 1e-2) / 0.0036
        assert schedule.water_value[lake.name][period] == approx(expected, rel=1e-4)
    expected = -slope(case, "lines", 0, "limit", period, 1e-2)
    assert schedule.congestion_price["e-w"][period] == approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", cases.OPERATING)
def test_prices_under_each_operating_rule_match_differences(name):
    case = cases.OPERATING[name][1]
    schedule = solved(case)
    for period in 1, 3:
        expected = slope(case, "buses", 0, "load", period, 1e-2)
        assert schedule.price["west"][period] == approx(expected, rel=1e-4)
    expected = -slope(case, "reservoirs", 0, "inflow", 4, 1e-2) / 0.0036
    assert schedule.water_value["high"][4] == approx(expected, rel=1e-4, abs=1e-2)


@pytest.mark.parametrize("name", ["zonal up reserve", "zonal down reserve", "soft zonal reserve"])
def test_zonal_reserve_prices_match_differences(name):
    case, way = cases.OPERATING[name][1], "down" if "down" in name else "up"
    prices = getattr(solved(case), f"zone_price_{way}")["coast"]
    period = int(prices.argmax())
    assert prices[period] > 0.1
    expected = slope(case, "reserve_zones", 1, f"reserve_{way}", period, 1e-2)
    assert prices[period] == approx(expected, rel=1e-4)


def test_the_price_of_available_reserve_matches_differences():
    case = cases.OPERATING["available reserve of units"][1]
    prices = solved(case).reserve_price["up"]
    period = int(prices.argmax())
    assert prices[period] == approx(
        slope(case, "periods", period, "reserve_up", period, 1e-2), 1e-4
    )
    assert prices[period] > 0.1


@pytest.mark.parametrize("way", ["up", "down"])
def test_reserve_prices_match_differences(way):
    case = cases.uneven(cases.ADDITIONS[f"{way} reserve"][1])
    prices = solved(case).reserve_price[way]
    period = int(prices.argmax())
    assert prices[period] > 0.1
    expected = slope(case, "periods", period, f"reserve_{way}", period, 1e-2)
    assert prices[period] == approx(expected, rel=1e-4)


def test_a_bus_that_nothing_can_serve_has_no_price_but_its_deficit_cost():
    case = cases.with_island(cases.GRID)
    assert np.isnan(solved(case).price["rock"]).all()
    schedule = solved(edit(case, "buses", -1, load=[0, 5] * 3, deficit_cost=700))
    assert schedule.price["rock"] == approx([700] * 6)
    assert schedule.deficit["rock"] == approx([0, 5] * 3)


def test_a_case_may_have_no_water_or_no_arcs():
    dry = solved(replace(BASE, reservoirs=[], plants=[]))
    assert dry.thermal["coal"] + dry.thermal["gas"] == approx(BASE.buses[0].load)
    assert solved(ht.Case(periods=[ht.Period()], buses=[ht.Bus(name="a")])).result.fun == 0


def test_units_have_four_arcs_only_with_reserves_and_closed_arcs_are_left_out():
    def n_arcs(case):
        return ht.HydrothermalModel(case).problem.network.n_arcs

    assert n_arcs(BASE) == 6 * (2 + 2 * 3 + 1)
    assert n_arcs(cases.each_period(BASE, reserve_up=1, reserve_down=1)) == n_arcs(BASE) + 6 * 2 * 3
    assert n_arcs(edit(BASE, "reservoirs", 0, spill_max=0)) == n_arcs(BASE) - 6
    assert n_arcs(edit(BASE, "thermal", 0, committed=[0, 0, 1, 1, 1, 1])) == n_arcs(BASE) - 2


@pytest.mark.parametrize(
    ("name", "reservoirs", "hours", "linear_rows"),
    [("A24", 3, 24, 96), ("B24", 6, 24, 96), ("B48", 6, 48, 192)],
)
def test_generated_examples_have_the_papers_counts(name, reservoirs, hours, linear_rows):
    case = ht.example(name)
    tables = case.reservoirs, case.thermal, case.lines, case.buses, case.periods
    assert [*map(len, tables)] == [reservoirs, 4, 6, 5, hours]
    assert [*map(len, ht.HydrothermalModel(case).problem.row_names)] == [linear_rows, hours]
    assert "not the paper's data" in case.description


@pytest.mark.parametrize(
    "sizes",
    [
        (0, 1, 0, 1, 1),
        (1, 1, 3, 2, 5),
        (4, 2, 6, 7, 30),
        (8, 10, 20, 12, 24),
        (12, 20, 38, 24, 168),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_generated_cases_of_any_size_solve(sizes, seed):
    names = "reservoirs", "units", "lines", "buses", "hours"
    case = ht.generate(**dict(zip(names, sizes, strict=True)), hydro_buses=seed + 1, seed=seed)
    schedule = solved(case)
    assert resimulate(case, vars(schedule)).cost == approx(schedule.result.fun)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (
            edit(BASE, "reservoirs", 0, outflow_min=[0, 0, 900, 0, 0, 0]),
            ["reservoir high in hour", "outflow of high in hour 3"],
        ),
        (
            edit(cases.with_island(cases.GRID), "buses", -1, load=[0] * 5 + [4]),
            ["bus rock in hour 6"],
        ),
        (edit(BASE, "buses", 0, load=[300, 2000, 300, 300, 300, 300]), ["hour 2"]),
        (
            edit(BASE, "periods", 4, reserve_up=900, label="16:00"),
            ["up reserve in period 5 (16:00)"],
        ),
    ],
)
def test_infeasibility_is_told_in_the_cases_names(case, words):
    schedule = ht.HydrothermalModel(case).solve(time_limit=60)
    assert schedule.result.status in ("infeasible", "locally_infeasible")
    for message in schedule.message, schedule.result.message:
        assert all(word in message for word in words), message
    assert np.isnan(schedule.price["west"]).all()


def test_a_shortfall_is_given_in_real_units_over_runs_of_periods():
    case = edit(cases.each_period(BASE, hours=0.5), "reservoirs", 0, v_final=2)
    message = ht.HydrothermalModel(case).solve().message
    assert f"{2 - 1.5 - 40 * 3 * 0.0036:g} hm3 of water too little" in message
    assert "reservoir high in periods 1 to 6 (hours 0 to 3)" in message
    message = (
        ht.HydrothermalModel(edit(BASE, "buses", 0, load=[300, 950] + [300] * 4)).solve().message
    )
    assert f"{950 - 700 - 0.009 * (170 * 70 + 200 * 40):g} MW too little" in message
    assert "the plants at bus west in hour 2" in message
    case = edit(replace(BASE, plants=[]), "thermal", 0, p_min=275)
    assert "15 MW too much for bus west in hour 2" in ht.HydrothermalModel(case).solve().message


def test_cases_and_problems_can_go_to_another_process():
    case = cases.everything()
    assert pickle.loads(pickle.dumps(case)) == case
    problem = pickle.loads(pickle.dumps(ht.HydrothermalModel(case).problem))
    assert nnclib.solve(problem).fun == approx(solved(case).result.fun)


def window(case, start, stop, schedule=None):
    """Some hours of a generated case, from the state that a schedule reaches."""
    buses = [replace(bus, load=bus.load[start:stop]) for bus in case.buses]
    case = replace(case, periods=case.periods[start:stop], buses=buses)
    if schedule is None:
        return case
    lakes = [replace(r, v_initial=schedule.volume[r.name][start - 1]) for r in case.reservoirs]
    history = [replace(h, start_h=h.start_h - start, end_h=h.end_h - start) for h in case.history]
    for name, discharge in schedule.discharge.items():
        for t, flow in enumerate((discharge + schedule.spill[name])[:start], -start):
            history.append(ht.PastRelease(source=name, start_h=t, end_h=t + 1, flow=flow))
    return replace(case, reservoirs=lakes, history=history)


def test_the_rest_of_a_horizon_starts_at_its_optimum():
    case = ht.example("B24")
    earlier = ht.HydrothermalModel(case)
    first = earlier.solve(tol=1e-9)
    model = ht.HydrothermalModel(window(case, 5, 24, first))
    start = model.warm_start(first.result, earlier.layout, shift=5)
    cold = model.solve(tol=1e-9).result
    assert model.problem.objective.fun(start.x) == approx(cold.fun, rel=1e-8)
    network = model.problem.network
    assert network.incidence() @ start.x == approx(network.supply, abs=1e-6)
    warm = model.solve(warm_start=start).result
    assert warm.success
    assert warm.minor_iterations < network.n_arcs / 20


def test_node_prices_roll_with_the_horizon_and_a_layout_without_them_still_serves():
    case = ht.example("B24")
    earlier = ht.HydrothermalModel(case)
    first = earlier.solve(tol=1e-9)
    model = ht.HydrothermalModel(window(case, 5, 24, first))
    cold = model.solve(tol=1e-9).result
    start = model.warm_start(first.result, earlier.layout, shift=5)
    assert np.median(abs(start.node_prices - cold.node_prices)) < 1e-6 * abs(cold.node_prices).max()
    bare = {name: each for name, each in earlier.layout.items() if not name.startswith("nodes")}
    start = model.warm_start(first.result, bare, shift=5)
    assert start.node_prices is None
    assert model.solve(warm_start=start).result.fun == approx(cold.fun, rel=1e-7)
    assert earlier.warm_start(first.result, bare) is first.result


@pytest.mark.parametrize(
    ("count", "shift", "travel", "expected"),
    [
        (6, 2, [3, 0], [2, 3, 4, 5, 6, 7]),
        (8, 2, [0, 0], [2, 3, 4, 5, 6, 7, 7, 7]),
        (8, 2, [0, 1, 3, 300], [2, 3, 4, 4, 4, 5, 6, 7]),
        (10, 0, [2], [0, 1, 2, 3, 4, 5, 5, 5, 6, 7]),
        (4, 5, [300], [5, 5, 6, 7]),
        (3, 7, [2], [7, 7, 7]),
    ],
)
def test_the_last_hours_of_a_horizon_move_with_its_end(count, shift, travel, expected):
    assert source_periods(np.ones(8), count, shift, np.array(travel)).tolist() == expected


def test_a_rolled_start_keeps_the_plan_for_water_that_arrives_too_late():
    case = ht.example("B48")
    earlier = ht.HydrothermalModel(window(case, 0, 24))
    first = earlier.solve()
    model = ht.HydrothermalModel(window(case, 1, 25, first))
    start = model.warm_start(first.result, earlier.layout, shift=1)
    discharge = model.layout["arcs: the discharge of {}: places"]
    assert start.x[discharge[:12]] == approx(first.result.x[discharge[1:13]])
    assert start.x[discharge[-2:]] == approx(first.result.x[discharge[-2:]])
    assert model.solve(warm_start=start).result.fun == approx(model.solve().result.fun, rel=1e-7)


def test_a_rolled_horizon_may_change_its_units_and_their_commitment():
    case = ht.example("B48")
    earlier = ht.HydrothermalModel(window(case, 0, 24))
    first = earlier.solve()
    later = window(case, 3, 27, first)
    peaker = ht.ThermalUnit(name="new", bus="B2", p_max=50, cost_linear=30, committed=[0, 1] * 12)
    model = ht.HydrothermalModel(replace(later, thermal=[peaker, *later.thermal[::-1]]))
    warm = model.solve(warm_start=model.warm_start(first.result, earlier.layout, shift=3)).result
    assert warm.success
    assert warm.fun == approx(model.solve().result.fun, rel=1e-7)


def test_a_warm_start_that_cannot_fit_is_refused():
    model, other = ht.HydrothermalModel(BASE), ht.HydrothermalModel(ht.example("A24"))
    result = model.solve().result
    with pytest.raises(ValueError, match="shift is 6, but must be from 0 to 5"):
        model.warm_start(result, model.layout, shift=6)
    with pytest.raises(ValueError, match="another result"):
        model.warm_start(result, other.layout)
    with pytest.raises(ValueError, match="shares no unit"):
        other.warm_start(result, model.layout)
    with pytest.raises(ValueError, match="another problem"):
        other.schedule(result)
