"""What it costs not to write derivatives, on water networks. Compare the cases of each group."""

import pytest

import nnclib
from tests.water import water_network


@pytest.mark.parametrize(
    ("n_pipes", "derivatives"),
    [(10_000, "exact"), (10_000, "auto"), (10_000, "jac"), (1000, "exact"), (1000, "none")],
)
def test_water_network(benchmark, n_pipes, derivatives):
    benchmark.group = f"water network of {n_pipes:,} pipes"
    problem, rounds = water_network(n_pipes, derivatives), 3 if derivatives == "none" else 7
    result = benchmark.pedantic(nnclib.solve, (problem,), rounds=rounds, warmup_rounds=1)
    assert result.success
    benchmark.extra_info.update(fun=result.fun, calls=result.evaluations.fun)
