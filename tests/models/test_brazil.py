from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import nnclib
from benchmarks.peers import real_cases
from nnclib.io.hydrothermal import read_case, write_results
from nnclib.models import hydrothermal as ht
from nnclib.models.hydrothermal import HydrothermalModel
from nnclib.solvers._start.barrier import search
from nnclib.solvers._start.barrier.regularization import Regularization
from tests.io.hydro_output import read_series
from tests.models import brazil, brazil_ipopt
from tests.models.hydro_oracle import resimulate


def solved(data, scope, cut, folder):
    """The schedule of a converted case, once the source tables have confirmed it."""
    brazil.convert(data, scope, cut, folder)
    model = HydrothermalModel(read_case(folder))
    schedule = model.solve(time_limit=300)
    assert schedule.result.success, schedule.result.message
    objective, excess = brazil_ipopt.Statement(data, scope, cut).evaluate(schedule)
    assert objective == approx(schedule.result.fun, rel=1e-9)
    assert excess < 0.02
    return model, schedule


def best_of_several_starts(model):
    network, rng = model.problem.network, np.random.default_rng(0)
    lower, upper = np.clip([network.lower, network.upper], -1e3, 1e3)
    results = [nnclib.solve(model.problem, x0=rng.uniform(lower, upper)) for _ in range(12)]
    return model.schedule(min(results, key=lambda result: (not result.success, result.fun)))


@pytest.mark.parametrize("cut", [1, 2])
def test_the_south(data, cut, tmp_path):
    model, schedule = solved(data, "south", cut, tmp_path / "case")
    assert schedule.result.fun <= brazil.BEST_KNOWN["south", cut] * (1 + 1e-5)
    write_results(model, schedule, tmp_path / "out")
    series = read_series(tmp_path / "out")
    assert resimulate(model.case, series, 1e-3).cost == approx(schedule.result.fun)
    if schedule.result.fun > brazil.BEST_KNOWN["south", cut] * (1 + 1e-7):
        assert cut == 1  # it has several optima this near, each with prices of its own
        write_results(model, best_of_several_starts(model), tmp_path / "best")
        series = read_series(tmp_path / "best")
    reference = brazil.table(data, "south_reference")
    assert series["price"]["south"] == approx([r[f"price_cut{cut}"] for r in reference], rel=1e-4)
    hydro = np.sum([*series["hydro"].values()], axis=0)
    assert hydro == approx([row[f"hydro_mw_cut{cut}"] for row in reference], rel=1e-4)


def test_the_whole_country(data, tmp_path):
    model, schedule = solved(data, "country", 1, tmp_path)
    assert (len(model.case.reservoirs), len(model.case.thermal)) == (161, 439)
    best = brazil.BEST_KNOWN["country", 1]
    assert schedule.result.fun <= best + 1e-4 * abs(best)


def test_the_whole_country_by_unit_and_zone_with_ramps(data):
    case = brazil.by_unit(data, 1)
    assert (len(case.plants), len(case.buses)) == (731, 4)
    with pytest.warns(UserWarning, match="below their minimum|more than its ramp"):
        schedule = HydrothermalModel(case).solve(time_limit=300)
    assert schedule.result.status == "optimal", schedule.result.message
    assert resimulate(case, vars(schedule), 1e-3).cost == approx(schedule.result.fun, rel=1e-9)


def test_the_grid_does_not_creep_after_a_start_that_rounding_has_blurred(data):
    """Every line without a limit begins with hundreds of times its flow.

    About one such start in eight ends at another local optimum, which costs 0.2% more.
    """
    problem = real_cases.problem(data, "grid, 3 hours")
    starts = (np.maximum(problem.network.lower, -flow) for flow in (1e5, 2e5, 3e5))
    results = [nnclib.solve(problem, x0=start) for start in starts]
    assert all(result.success and result.barrier_iterations < 100 for result in results)
    cost = np.median([result.fun for result in results])
    assert cost == pytest.approx(nnclib.solve(problem).fun, rel=1e-4)


def test_long_reserve_rows_do_not_slow_the_barrier(data):
    result = nnclib.solve(real_cases.problem(data, "zones with reserves"))
    assert result.success
    assert result.barrier_iterations < 50


def test_the_peers_model_has_the_reference_optimum(data):
    stats, answer = brazil_ipopt.prepare(data, "south", 2, time_limit=300)()
    assert stats["success"]
    assert float(answer["f"]) == approx(brazil.BEST_KNOWN["south", 2], rel=1e-6)


@pytest.mark.parametrize("change", [0.0, 1e-4])
def test_the_country_is_solved_again_without_a_pivot(data, change):
    case = brazil.case(data, "country", 2)
    model = HydrothermalModel(case)
    first = nnclib.solve(model.problem)
    buses = [replace(bus, load=np.multiply(bus.load, 1 + change).tolist()) for bus in case.buses]
    revised = HydrothermalModel(replace(case, buses=buses))
    result = nnclib.solve(revised.problem, warm_start=revised.warm_start(first, model.layout))
    assert result.success
    assert result.fun == approx(first.fun, rel=1e-4)
    assert result.minor_iterations == 0


@pytest.mark.parametrize("growth", [1.13, 1.15])
def test_a_load_beyond_the_souths_plants_is_refused_without_a_pivot(data, growth):
    case = brazil.case(data, "south", 2)
    priced = [replace(bus, load=np.multiply(bus.load, growth).tolist()) for bus in case.buses]
    model = HydrothermalModel(replace(case, buses=[replace(b, deficit_cost=None) for b in priced]))
    result = nnclib.solve(model.problem, time_limit=300)
    assert (result.status, result.minor_iterations) == ("locally_infeasible", 0)
    lacking = np.abs(model.problem.constraints[-1].fun(result.x)).sum()
    deficit = HydrothermalModel(replace(case, buses=priced)).solve().deficit
    assert 0 < lacking < np.sum([*deficit.values()])


@pytest.mark.parametrize("spare", [0.002, 0.01, 1.0])
def test_final_volumes_in_place_of_water_values_leave_few_pivots(data, spare):
    """With water to spare, most prices are a millionth of the deficit's, which is never paid."""
    case = brazil.case(data, "south", 2)
    volume = HydrothermalModel(case).solve().volume
    floors = [
        max(volume[r.name][-1] - spare * (r.v_max - r.v_min), r.v_min) for r in case.reservoirs
    ]
    lakes = [
        replace(lake, water_value=0.0, v_final_min=floor)
        for lake, floor in zip(case.reservoirs, floors, strict=True)
    ]
    schedule = HydrothermalModel(case := replace(case, reservoirs=lakes)).solve(time_limit=300)
    assert schedule.result.success
    assert schedule.result.minor_iterations < 400
    assert resimulate(case, vars(schedule), 1e-3).cost == approx(schedule.result.fun)
    if spare == 1.0:  # as pivots find it
        assert schedule.result.fun == approx(74780.82, rel=1e-4)


def week_of_the_doce(data, cut):
    """Eight small plants in flood, whose power displaces that of one thermal unit."""
    whole = brazil.case(data, "country", cut)
    river = {"MASCARENHAS"}
    for _ in whole.reservoirs:
        river |= {lake.name for lake in whole.reservoirs if lake.downstream in river}
    load = np.tile(whole.buses[0].load, 7)
    price = 95 * (1 + 0.02 * (load / load.mean() - 1))
    return ht.Case(
        periods=[ht.Period(hours=0.5)] * len(load),
        buses=[ht.Bus(name="grid", load=2000)],
        thermal=[ht.ThermalUnit(name="others", p_max=4000, cost_linear=price.tolist())],
        reservoirs=[replace(r, spill_max=None) for r in whole.reservoirs if r.name in river],
        plants=[plant for plant in whole.plants if plant.reservoir in river],
        history=[past for past in whole.history if past.source in river],
    )


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "share"),
    [(search, "LONG_STEP", 0.0, 0.8), (Regularization, "carry_on", lambda *_: None, 0.95)],
    ids=["local lengths", "momentum"],
)
def test_the_bursts_of_a_week_take_more_steps_without(
    data, monkeypatch, owner, name, stand_in, share
):
    problems = [HydrothermalModel(week_of_the_doce(data, cut)).problem for cut in range(2, 12)]
    usual = [nnclib.solve(problem) for problem in problems]
    monkeypatch.setattr(owner, name, stand_in)
    without = [nnclib.solve(problem) for problem in problems]
    assert all(result.success for result in usual)
    steps = [sum(result.barrier_iterations for result in each) for each in (usual, without)]
    assert steps[0] < share * steps[1]


@pytest.mark.parametrize("cut", [3, 9, 14])
def test_a_few_wayward_plants_do_not_make_the_barrier_begin_again(data, cut):
    """Costs that jump from hour to hour lift the mean product thirtyfold for a while."""
    problem = HydrothermalModel(brazil.case(data, "country", cut)).problem
    noise = np.random.default_rng(0).lognormal(0, 0.4, problem.network.n_arcs)
    costs = nnclib.Quadratic(problem.objective.cost * noise, problem.objective.hessian)
    result = nnclib.solve(nnclib.Problem(problem.network, costs, problem.constraints))
    assert result.success
    assert result.barrier_iterations < 120
