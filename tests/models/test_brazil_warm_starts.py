"""A planner's edit that drives prices far, or without end, costs a warm start few extra steps."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import nnclib
from nnclib.models import hydrothermal as ht
from tests.models import brazil
from tests.models.hydro_oracle import resimulate


def cold_and_warm(before, after):
    earlier, model = ht.HydrothermalModel(before), ht.HydrothermalModel(after)
    start = model.warm_start(nnclib.solve(earlier.problem), earlier.layout)
    return model, nnclib.solve(model.problem), nnclib.solve(model.problem, warm_start=start)


@pytest.mark.parametrize("cut", [2, 5])
@pytest.mark.parametrize("share", [0.5, 0.7])
def test_a_reserve_that_forces_a_deficit(data, cut, share):
    case = brazil.case(data, "south", cut)
    reserve = share * max(case.buses[0].load)
    after = replace(case, periods=[replace(each, reserve_up=reserve) for each in case.periods])
    model, cold, warm = cold_and_warm(case, after)
    assert warm.success
    assert resimulate(after, vars(model.schedule(warm)), 1e-3).cost == approx(cold.fun, rel=1e-4)
    assert warm.barrier_iterations < 2 * cold.barrier_iterations


@pytest.mark.parametrize("scope", ["south", "country"])
def test_a_target_that_the_rivers_cannot_fill(data, scope):
    case = brazil.case(data, scope, 2)
    fed = {lake.downstream for lake in case.reservoirs}
    heads = [lake for lake in case.reservoirs if lake.name not in fed]
    lake = max(heads, key=lambda each: each.v_max - each.v_initial)
    most = lake.v_initial + np.mean(lake.inflow) * 24 * 3600 / 1e6
    lakes = [replace(r, v_final_min=most + 1) if r is lake else r for r in case.reservoirs]
    _, cold, warm = cold_and_warm(case, replace(case, reservoirs=lakes))
    assert warm.status == "infeasible"
    assert lake.name in warm.message
    assert warm.barrier_iterations <= cold.barrier_iterations
