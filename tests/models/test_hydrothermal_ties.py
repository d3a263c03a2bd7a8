"""Choices among equal optima in systems of many parts, against HiGHS and answers by hand."""

from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.optimize import LinearConstraint, linprog

import nnclib
from benchmarks.peers import real_cases
from nnclib.models import hydrothermal as ht
from nnclib.models.hydrothermal import _next_prices, _ties
from tests.models.hydro_oracle import resimulate


def round_grid(seed, size=14, periods=4):
    """Loads, limits and ramps in tens, so that many bounds are met at once."""
    rng = np.random.default_rng(seed)

    def tens(low, high, count=None):
        return (10 * rng.integers(low, high + 1, count)).tolist()

    names = [f"bus {k}" for k in range(size)]
    ends = [(k, rng.integers(k)) for k in range(1, size)] + [(0, size - 1), (3, 9)]
    ends = [{"from_bus": names[a], "to_bus": names[b]} for a, b in ends]
    return ht.Case(
        volume_per_flow_hour=1,
        periods=[ht.Period()] * periods,
        buses=[ht.Bus(name=name, load=tens(0, 2, periods)) for name in names],
        lines=[
            ht.Line(name=str(k), **e, reactance=1, limit=tens(1, 2)) for k, e in enumerate(ends)
        ],
        thermal=[
            ht.ThermalUnit(name=f"{kind} {k}", bus=name, cost_linear=rng.uniform(*cost), **limits)
            for k, name in enumerate(names)
            for kind, cost, limits in [
                ("coal", (10, 60), {"p_max": tens(1, 2), "ramp_up": 10, "ramp_down": 10}),
                ("gas", (70, 99), {"p_max": 50}),
            ]
        ],
    )


def cost_of_more_load(problem, x, nodes):
    """Of one more MW at each of these nodes together, by HiGHS on the whole tangent cone."""
    network, rows = problem.network, [problem.network.incidence()]
    equal, at_most = [-np.bincount(nodes, minlength=network.n_nodes)], [sp.csr_array((1, len(x)))]
    for each in problem.constraints:
        is_linear = isinstance(each, LinearConstraint)
        value, slopes = (each.A @ x, each.A) if is_linear else (each.fun(x), each.jac(x))
        is_low, is_high = value < each.lb + 1e-6, value > each.ub - 1e-6
        rows.append(slopes[is_low & is_high])
        equal.append(np.zeros(rows[-1].shape[0]))
        at_most += [-slopes[is_low & ~is_high], slopes[is_high & ~is_low]]
    far = 10.0 * len(nodes) + 100  # with no limit, the rounding in a tie would be a ray
    bounds = np.c_[-far * (x > network.lower + 1e-7), far * (x < network.upper - 1e-7)]
    at_most = sp.vstack(at_most)
    zero, cost = np.zeros(at_most.shape[0]), problem.objective.jac(x)
    found = linprog(cost, at_most, zero, sp.vstack(rows), np.concatenate(equal), bounds)
    assert found.success
    return found.fun


def total_price(schedule):
    return np.sum([*schedule.price.values()])


@pytest.mark.parametrize("crash", ["network", "barrier"])
@pytest.mark.parametrize("seed", range(12))
def test_prices_pay_for_more_load_everywhere_and_none_exceeds_that_of_its_own_next_mwh(seed, crash):
    model = ht.HydrothermalModel(round_grid(seed))
    schedule = model.solve(crash=crash)
    cost = partial(cost_of_more_load, model.problem, schedule.result.x)
    nodes = model._parts.grid.buses
    assert total_price(schedule) >= cost(nodes.ravel()) - 1e-6
    for prices, places in zip(schedule.price.values(), nodes.T, strict=True):
        assert (prices <= np.array([cost([node]) for node in places]) + 1e-6).all()


def test_prices_on_brazil_s_grid_are_those_of_the_next_mwh(data):
    model = ht.HydrothermalModel(real_cases.window(real_cases.on_the_grid(data), 0, 1))
    result = nnclib.solve(model.problem)
    nodes, optimum = model._parts.grid.buses.ravel(), model._parts.optimum(result)
    steps = _next_prices.price_steps(optimum, nodes)
    expected = cost_of_more_load(model.problem, result.x, nodes)
    assert steps.sum() > 1
    assert steps.sum() == approx(expected + result.node_prices[nodes].sum(), rel=1e-4)


def test_the_solver_s_own_prices_stand_if_the_rows_would_be_too_long(monkeypatch):
    model = ht.HydrothermalModel(round_grid(0))
    found = model.solve(crash="barrier")
    monkeypatch.setattr(_next_prices, "MOST_ENTRIES", 1)
    own = -found.result.node_prices[model._parts.grid.buses].sum()
    assert total_price(model.schedule(found.result)) == approx(own)
    assert own < total_price(found) - 1


def filling_lakes(count):
    """Each plant is at its most MW, which takes less water as its lake fills."""
    names = [f"lake {k}" for k in range(count)]
    plants = [ht.Plant(reservoir=name, q_max=40, p_max=15, c_q=0.5, c_vq=0.005) for name in names]
    return ht.Case(
        volume_per_flow_hour=1,
        periods=[ht.Period()] * 6,
        buses=[ht.Bus(name="town", load=40 * count)],
        thermal=[ht.ThermalUnit(name="coal", p_max=40 * count, cost_linear=20)],
        reservoirs=[
            ht.Reservoir(name=name, v_initial=10 + k, v_max=100, inflow=60, water_value=1)
            for k, name in enumerate(names)
        ],
        plants=plants,
    )


def spills_early(schedule):
    return [
        bool(((schedule.spill[name] > 1e-6) & (volume < 100 - 1e-6)).any())
        for name, volume in schedule.volume.items()
    ]


@pytest.mark.parametrize("batch", [1, 40, 2000])
def test_every_river_spills_last_however_they_are_batched(batch, monkeypatch):
    monkeypatch.setattr(_ties, "BATCH", batch)
    model = ht.HydrothermalModel(case := filling_lakes(5))
    schedule = model.solve(crash="barrier")
    assert not any(spills_early(schedule))
    assert resimulate(case, vars(schedule)).cost == approx(schedule.result.fun)


def test_a_river_whose_choice_fails_leaves_the_others_theirs(monkeypatch):
    calls = []

    def solve(problem, **settings):
        calls.append(found := nnclib.solve(problem, **settings))
        return replace(found, x=0 * found.x, primal_residual=1.0) if len(calls) == 2 else found

    monkeypatch.setattr(_ties, "BATCH", 1)
    monkeypatch.setattr(_ties, "solve", solve)
    schedule = ht.HydrothermalModel(case := filling_lakes(5)).solve(crash="barrier")
    assert sum(spills_early(schedule)) == 1
    assert resimulate(case, vars(schedule)).cost == approx(schedule.result.fun)


def test_ctrl_c_ends_the_choice_for_all_rivers(monkeypatch):
    monkeypatch.setattr(_ties, "BATCH", 1)
    monkeypatch.setattr(_ties, "solve", Mock(wraps=partial(nnclib.solve, callback=lambda _: True)))
    schedule = ht.HydrothermalModel(case := filling_lakes(5)).solve(crash="barrier")
    assert _ties.solve.call_count == 1
    assert resimulate(case, vars(schedule)).cost == approx(schedule.result.fun)
