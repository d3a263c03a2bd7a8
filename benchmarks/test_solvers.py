"""Both solvers, cold, warm and in each variant. The saved data holds iterations and residuals."""

import pytest

import nnclib
from benchmarks.ac_grids import ACGrid
from benchmarks.instances import (
    NETWORKS,
    VARIANT_CASES,
    VARIANTS,
    entropic_transport,
    gas_network,
    hydrothermal,
    meshed_grid,
    random_network,
    revised,
    water_network,
)
from benchmarks.peers import real_cases
from nnclib.io import read_matpower
from nnclib.models import TrafficEquilibrium
from nnclib.solvers._start.barrier import crash
from tests.models.traffic_cases import city
from tests.solvers.test_barrier_restoration import short_lake


def timed(benchmark, problem, **options):
    result = benchmark.pedantic(nnclib.solve, (problem,), options, rounds=7, warmup_rounds=1)
    assert result.success
    counts = "major_iterations", "minor_iterations", "barrier_iterations"
    for field in "fun", "primal_residual", "dual_residual", *counts:
        benchmark.extra_info[field] = getattr(result, field)


@pytest.mark.parametrize("name", ["A24", "B24", "B48", "M48", "W168"])
def test_pla_cold(benchmark, name):
    timed(benchmark, hydrothermal(name))


def test_pla_week_of_half_hours(benchmark):
    timed(benchmark, hydrothermal("M48", hours=7 * 48))


@pytest.mark.parametrize("name", ["country", "grid, 3 hours"])
def test_schedule(benchmark, data, name):
    """The choice among tied schedules and prices, which follows a solve."""
    model = real_cases.model(data, name)
    schedule = benchmark.pedantic(model.schedule, [nnclib.solve(model.problem)], rounds=5)
    assert schedule.result.success


@pytest.mark.parametrize("name", ["B48", "W168", "mesh", "gas"])
def test_crossover(benchmark, name, monkeypatch):
    """The choice of a basis, from the barrier's polished iterate."""
    cross_over = crash.cross_over

    def measured(*given):
        benchmark.pedantic(cross_over, given, rounds=7, warmup_rounds=1)

    monkeypatch.setattr(crash, "cross_over", measured)
    meshes = {"mesh": meshed_grid, "gas": gas_network}
    result = nnclib.solve(meshes[name](70) if name in meshes else hydrothermal(name))
    assert result.success
    benchmark.extra_info["minor_iterations"] = result.minor_iterations


@pytest.mark.parametrize("name", ["B48", "M48"])
def test_pla_warm(benchmark, name):
    timed(benchmark, revised(name), warm_start=nnclib.solve(hydrothermal(name)))


def test_pla_ac_grid(benchmark, data):
    case = read_matpower(data / "matpower" / "pglib_opf_case1354_pegase.m")
    timed(benchmark, ACGrid(case).problem)


@pytest.mark.parametrize("cost", ["linear", "quadratic", "quartic"])
def test_asa(benchmark, cost):
    timed(benchmark, random_network(*NETWORKS["small"], cost))


def test_asa_water_network(benchmark):
    timed(benchmark, water_network(100))


def test_asa_entropic_transport(benchmark):
    timed(benchmark, entropic_transport(160, 1e-3))


def test_asa_min_cost_flow(benchmark):
    timed(benchmark, random_network(18000, 3000, 0, "linear"))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("case", VARIANT_CASES)
def test_variant(benchmark, case, variant):
    benchmark.group = f"variants on {case}"
    timed(benchmark, VARIANT_CASES[case](), **VARIANTS[variant])


def test_traffic_equilibrium(benchmark):
    timed(benchmark, TrafficEquilibrium(city(0, side=30, load=3)).problem)


@pytest.mark.parametrize("start", ["cold", "warm"])
def test_traffic_with_limits(benchmark, start):
    first, second = (city(0, side=30, load=load) for load in (1.0, 1.02))
    earlier = nnclib.solve(TrafficEquilibrium(first, flow_limit=60).problem)
    options = {"warm_start": earlier} if start == "warm" else {}
    timed(benchmark, TrafficEquilibrium(second, flow_limit=60).problem, **options)


def test_pla_from_a_feasible_plan(benchmark):
    problem = hydrothermal("M48")
    idle = nnclib.Quadratic(0 * problem.objective.cost)
    plan = nnclib.solve(nnclib.Problem(problem.network, idle, problem.constraints))
    timed(benchmark, problem, x0=plan.x)


def test_pla_locally_infeasible(benchmark):
    result = benchmark.pedantic(nnclib.solve, (short_lake(0.1),), rounds=7, warmup_rounds=1)
    assert result.status == "locally_infeasible"
