"""Lakes emptied over a spillway with no limit, which turns the heads of their plants negative."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.stats import gmean

import nnclib
from nnclib.models import hydrothermal as ht
from nnclib.solvers._start.barrier.iterate import BarrierIterate
from tests.models.hydro_oracle import resimulate

N_LAKES, N_PERIODS = 6, 48


def cascade(seed, inverted=True, spill_max=None):
    """Water loses worth on its way down, but for one step if the values are ``inverted``."""
    rng, names = np.random.default_rng(seed), [f"lake {k}" for k in range(N_LAKES)]
    values = 12e3 * np.arange(N_LAKES, 0, -1) * rng.uniform(0.97, 1.03, N_LAKES)
    values[2] = 1.2 * values[1] if inverted else values[2]
    room = rng.uniform(500, 3000, N_LAKES) * [1, 1, 8, 1, 1, 1]
    lakes = [
        ht.Reservoir(
            name=name,
            v_initial=0.5 * room[k],
            v_max=room[k],
            water_value=values[k],
            inflow=rng.uniform(50, 200),
            downstream=[*names, None][k + 1],
            travel_h=1.0,
            spill_max=spill_max,
        )
        for k, name in enumerate(names)
    ]
    plants = [
        ht.Plant(
            reservoir=name,
            q_max=rng.uniform(400, 900),
            p_min=0,
            productivity=0.009,
            forebay=[60, 10 / room[k], -3 / room[k] ** 2],
            tailrace=[2, 4e-3, -1e-6, rng.uniform(1e-10, 2e-10)],
            spill_raises_tailrace=True,
        )
        for k, name in enumerate(names)
    ]
    load = 1900 + 500 * np.sin(2 * np.pi * np.arange(N_PERIODS) / N_PERIODS)
    return ht.Case(
        periods=[ht.Period(hours=0.5)] * N_PERIODS,
        buses=[ht.Bus(name="town", load=load.tolist(), deficit_cost=5000)],
        thermal=[ht.ThermalUnit(name=f"gas {k}", p_max=300, cost_linear=30 * k) for k in range(9)],
        reservoirs=lakes,
        plants=plants,
    )


def solve(case, **options):
    model = ht.HydrothermalModel(case)
    return model.schedule(nnclib.solve(model.problem, time_limit=300, **options))


def assert_runs(case, schedule):
    assert schedule.result.success, schedule.result.message
    assert resimulate(case, vars(schedule), 1e-3).cost == approx(schedule.result.fun)


def warns_of_dumping(schedule):
    return any("valued less than downstream: lake 1 in" in w for w in schedule.warnings)


def test_huge_duals_hold_back_neither_the_barrier_nor_the_polish(monkeypatch):
    floods = [cascade(seed) for seed in range(24, 40)]
    schedules = [solve(case) for case in floods]
    for case, schedule in zip(floods, schedules, strict=True):
        assert_runs(case, schedule)
    results = [schedule.result for schedule in schedules]
    assert sum(result.minor_iterations > 500 for result in results) <= 3
    monkeypatch.setattr(BarrierIterate, "resist_outliers", lambda *_: None)
    without = [solve(case, max_iterations=0).result for case in floods]
    shares = [
        one.barrier_iterations / other.barrier_iterations
        for one, other in zip(results, without, strict=True)
    ]
    assert gmean(shares) < 0.7


@pytest.mark.parametrize(
    ("changes", "is_dumped"),
    [({}, True), ({"inverted": False}, False), ({"spill_max": 8000}, False)],
)
def test_a_lake_that_is_dumped_downstream_is_named(changes, is_dumped):
    schedule = solve(case := cascade(8, **changes))
    assert_runs(case, schedule)
    assert warns_of_dumping(schedule) == is_dumped
    assert (max(schedule.spill["lake 1"]) > 1e4) == is_dumped


@pytest.mark.parametrize(("lead", "is_dumped"), [(-1e9, False), (1e7, True), (1e9, True)])
def test_the_cuts_that_bind_say_what_the_water_is_worth(lead, is_dumped):
    """With a small lead the lake is dumped until the two cuts meet."""

    def cut(name, case, level):
        worth = sum(lake.water_value * lake.v_initial for lake in case.reservoirs)
        values = {lake.name: lake.water_value for lake in case.reservoirs}
        return ht.Cut(name=name, constant=worth + level, values=values)

    case = cascade(8)
    cuts = [cut("falling", cascade(8, inverted=False), 0.0), cut("inverted", case, lead)]
    lakes = [replace(lake, water_value=0) for lake in case.reservoirs]
    schedule = solve(case := replace(case, reservoirs=lakes, cuts=cuts))
    assert_runs(case, schedule)
    assert warns_of_dumping(schedule) == is_dumped
    assert (max(schedule.spill["lake 1"]) > 1e3) == is_dumped


def test_a_solve_that_stops_short_names_it_too():
    model = ht.HydrothermalModel(cascade(8))
    result = replace(nnclib.solve(model.problem), status=nnclib.Status.TIME_LIMIT)
    assert warns_of_dumping(model.schedule(result))
