"""Brazil's rivers under rules that a planner might add. Each answer is simulated afresh."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import nnclib
from benchmarks.peers.real_cases import rolled, window
from nnclib.models import hydrothermal as ht
from tests.models import brazil
from tests.models.hydro_oracle import resimulate


def varied(data, scope, seed):
    """Another cut and lower inflows, with other generation that may be curtailed."""
    case, rng = brazil.case(data, scope, 1 + seed), np.random.default_rng(seed)
    case = replace(case, renewables=[replace(r, curtailment_cost=0) for r in case.renewables])
    return with_lakes(case, lambda lake: {"inflow": lake.inflow * rng.uniform(0.7, 1)})


def with_lakes(case, changes):
    return replace(case, reservoirs=[replace(lake, **changes(lake)) for lake in case.reservoirs])


def steps_to_solve(case, most_pivots=500):
    model = ht.HydrothermalModel(case)
    schedule = model.schedule(result := nnclib.solve(model.problem, time_limit=300))
    assert result.success, result.message
    assert resimulate(case, vars(schedule), 1e-3).cost == approx(result.fun)
    assert result.minor_iterations < most_pivots
    return result.barrier_iterations


@pytest.mark.parametrize("rise", [0.05, None])
def test_soft_ramps_of_a_few_centimetres(data, rise):
    """Neither a lake's rise nor its miss has a range, and flows are 100,000 times as large."""
    case = varied(data, "south-east", 3)
    sites = {plant.reservoir for plant in case.plants}
    ramps = {"level_ramp_up": rise, "level_ramp_down": 0.03, "level_ramp_penalty": 1e6}
    assert steps_to_solve(with_lakes(case, lambda lake: ramps if lake.name in sites else {})) < 80


@pytest.mark.parametrize("rise", [0.0, 1e-9, 1e-7])
def test_soft_ramps_on_lakes_whose_level_hardly_moves(data, rise):
    """The spline through a level table has slopes of rounding alone."""
    case = varied(data, "south-east", 3)
    ponds = {plant.reservoir: plant.forebay[0] for plant in case.plants if not plant.forebay[1]}
    plants = [replace(p, forebay=()) if p.reservoir in ponds else p for p in case.plants]

    def changes(lake):
        if (level := ponds.get(lake.name)) is None:
            return {}
        table = [(k * (lake.v_max + 1) / 4, level + k * rise) for k in range(5)]
        return {"forebay_curve": table, "level_ramp_down": 0.03, "level_ramp_penalty": 1e6}

    assert len(ponds) > 10
    lakes = [replace(lake, **changes(lake)) for lake in case.reservoirs]
    assert steps_to_solve(replace(case, reservoirs=lakes, plants=plants)) < 80


def test_reserves_that_follow_the_head_in_hours_of_surplus(data):
    """Power is then free, so the plants' rows have no price to keep them from straying."""
    steps = []
    for seed in range(8):
        case = varied(data, "north-east", seed)
        periods = [
            replace(period, reserve_up=0.06 * load, reserve_down=0.03 * load)
            for period, load in zip(case.periods, case.buses[0].load, strict=True)
        ]
        steps.append(steps_to_solve(replace(case, periods=periods, hydro_reserve="available")))
    assert np.mean(steps) < 45


def test_water_that_is_worth_nothing_at_the_end(data):
    """Lakes then move by hundreds of times a period's flow, on next to no slope."""
    cases = [varied(data, "south", seed) for seed in range(4)]
    steps = [steps_to_solve(with_lakes(case, lambda _: {"water_value": 0})) for case in cases]
    assert np.mean(steps) < 200


@pytest.mark.parametrize("cut", [3, 6])
def test_the_last_steps_are_whole_though_mending_the_rows_raises_the_cost(data, cut):
    """A second-order correction saves them. Refused, they are halved again and again."""
    model = ht.HydrothermalModel(brazil.case(data, "country", cut))
    earlier = model.schedule(nnclib.solve(model.problem))
    later = ht.HydrothermalModel(case := rolled(model.case, earlier, 2))
    start = later.warm_start(earlier.result, model.layout, shift=2)
    result = nnclib.solve(later.problem, warm_start=start)
    assert result.success
    assert resimulate(case, vars(later.schedule(result)), 1e-3).cost == approx(result.fun)
    assert result.barrier_iterations <= 14


@pytest.mark.parametrize("cut", [1, 2])
def test_three_days_of_deficit(data, cut):
    """The products climb for a while, but the prices do not, so the barrier must go on."""
    case = window(brazil.case(data, "south", cut), 0, 144)
    buses = [replace(bus, load=1.6 * np.array(bus.load)) for bus in case.buses]
    assert steps_to_solve(replace(case, buses=buses)) < 200


@pytest.mark.parametrize("cut", [9, 10])
def test_a_week_of_deficit(data, cut):
    """Plants run at both their limits while they spill, so optima tie along curved rows."""
    case = window(brazil.case(data, "south", cut), 0, 336)
    buses = [replace(bus, load=1.35 * np.array(bus.load)) for bus in case.buses]
    assert steps_to_solve(replace(case, buses=buses), most_pivots=20_000) < 300
