"""Both solvers, cold, warm and in each variant. The saved data holds iterations and residuals."""

import pytest

import nnclib
from benchmarks.instances import (
    NETWORKS,
    VARIANT_CASES,
    VARIANTS,
    hydrothermal,
    random_network,
    revised,
)


def timed(benchmark, problem, **options):
    result = benchmark.pedantic(nnclib.solve, (problem,), options, rounds=7, warmup_rounds=1)
    assert result.success
    counts = "major_iterations", "minor_iterations", "barrier_iterations"
    for field in "fun", "primal_residual", "dual_residual", *counts:
        benchmark.extra_info[field] = getattr(result, field)


@pytest.mark.parametrize("name", ["A24", "B24", "B48", "M48", "W168"])
def test_pla_cold(benchmark, name):
    timed(benchmark, hydrothermal(name))


@pytest.mark.parametrize("name", ["B48", "M48"])
def test_pla_warm(benchmark, name):
    timed(benchmark, revised(name), warm_start=nnclib.solve(hydrothermal(name)))


@pytest.mark.parametrize("cost", ["linear", "quadratic", "quartic"])
def test_asa(benchmark, cost):
    timed(benchmark, random_network(*NETWORKS["small"], cost))


def test_asa_min_cost_flow(benchmark):
    timed(benchmark, random_network(18000, 3000, 0, "linear"))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("case", VARIANT_CASES)
def test_variant(benchmark, case, variant):
    benchmark.group = f"variants on {case}"
    timed(benchmark, VARIANT_CASES[case](), **VARIANTS[variant])
