import pickle
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, brentq

from nnclib import Problem, WarmStart, solve
from nnclib.io import read_tntp
from nnclib.models import EmissionsCap, TrafficCase, TrafficEquilibrium, _traffic_start
from tests.models.traffic_cases import city
from tests.solvers.checks import assert_proves_infeasibility

OBJECTIVES = {
    "Braess": 386.00000008,
    "SiouxFalls": 4231335.28710744,
    "Anaheim": 1286032.17109603,
    "Barcelona": 1265654.92203176,
}
FACTORS = {-1: 2.0, 0: 2.0, 2: 0.1}
TWO_ROADS = TrafficCase(
    tail=[1, 1],
    head=[2, 2],
    capacity=1,
    free_flow_time=[1, 2],
    b=1,
    power=1,
    length=[4, 1],
    toll=[6, 0],
    origin=1,
    destination=2,
    trips=4,
)


def bare(problem):
    return Problem(problem.network, problem.objective, problem.constraints)


def assign(case, time_limit=60, has_own_start=True, **extras):
    model = TrafficEquilibrium(case, **extras)
    problem = model.problem if has_own_start else bare(model.problem)
    result = solve(problem, tol=1e-9, time_limit=time_limit)
    assert result.success, result.message
    return model.solution(result)


def read(data, name):
    return read_tntp(data / "tntp" / f"{name}_net.tntp", data / "tntp" / f"{name}_trips.tntp")


def town(seed):
    """Four zones on a ring road with chords, parallel links, loops and awkward parameters."""
    random = np.random.default_rng(seed)
    ring, zones = np.arange(10, 90, 10), np.arange(1, 5)
    gates = random.choice(ring, 8)
    tail = np.concatenate([ring, random.choice(ring, 16), zones, zones, gates])
    head = np.concatenate([np.roll(ring, 1), random.choice(ring, 16), gates, zones, zones])
    return TrafficCase(
        tail=tail,
        head=head,
        capacity=random.uniform(5, 20, 40),
        free_flow_time=np.append(random.uniform(1, 5, 24), np.zeros(16)),
        b=random.choice([0, 0.15, 1], 40),
        power=random.choice([0, 0.5, 1, 2.5, 4], 40),
        length=random.uniform(0, 4, 40),
        origin=np.repeat(zones, 4),
        destination=np.tile(zones, 4),
        trips=random.uniform(0, 20, 16),
        first_thru_node=5,
    )


def wardrop_gap(case, flow, toll=0.0):
    """The relative gap from the flows alone, by NetworkX's shortest paths."""
    cost = case.free_flow_time * (1 + case.b * (flow / case.capacity) ** case.power) + toll
    cheapest = 0.0
    for origin, destination, trips in zip(case.origin, case.destination, case.trips, strict=True):
        is_open = (case.tail >= case.first_thru_node) | (case.tail == origin)
        graph = nx.MultiDiGraph()
        graph.add_weighted_edges_from(np.column_stack([case.tail, case.head, cost])[is_open])
        cheapest += trips * nx.dijkstra_path_length(graph, origin, destination)
    return 1 - cheapest / (flow @ cost)


@pytest.mark.parametrize("has_own_start", [True, False])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_benchmark_objectives_match(data, name, has_own_start):
    solution = assign(read(data, name), time_limit=300, has_own_start=has_own_start)
    assert solution.objective == pytest.approx(OBJECTIVES[name], rel=1e-9)
    assert abs(solution.relative_gap) < 1e-7


def test_sioux_falls_has_the_best_known_flows(data):
    known = np.loadtxt(data / "tntp" / "SiouxFalls_flow.tntp", skiprows=1)
    solution = assign(read(data, "SiouxFalls"))
    assert solution.flow == pytest.approx(known[:, 2], rel=1e-6)
    assert solution.time == pytest.approx(known[:, 3], rel=1e-6)


@pytest.mark.parametrize("has_own_start", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_no_driver_can_gain_by_changing_route(seed, has_own_start):
    case = town(seed)
    solution = assign(case, has_own_start=has_own_start)
    assert abs(wardrop_gap(case, solution.flow)) < 1e-7
    assert abs(solution.relative_gap) < 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_the_bushes_leave_the_solver_only_to_confirm_an_equilibrium(seed):
    model = TrafficEquilibrium(case := city(seed))
    result = solve(pickle.loads(pickle.dumps(model.problem)))
    assert (result.status, result.barrier_iterations, result.minor_iterations) == ("optimal", 0, 0)
    assert abs(wardrop_gap(case, model.solution(result).flow)) < 1e-7


def limited_city(seed, share):
    """A city with too many arcs for the barrier to be chosen, and one limit on all its links."""
    case = city(seed, side=12)
    limit = share * assign(case).flow.max()
    return case, limit, TrafficEquilibrium(case, flow_limit=limit)


@pytest.mark.parametrize("share", [2, 0.8, 0.6])
@pytest.mark.parametrize("seed", range(3))
def test_tolls_in_the_bushes_enforce_the_limits(seed, share):
    case, limit, model = limited_city(seed, share)
    result = solve(model.problem)
    solution = model.solution(result)
    assert (result.status, result.barrier_iterations) == ("optimal", 0)
    assert result.minor_iterations < 100
    assert result.fun == pytest.approx(solve(bare(model.problem)).fun, rel=1e-7)
    assert solution.flow.max() <= limit
    assert solution.toll.any() == (share < 1)
    assert abs(wardrop_gap(case, solution.flow, solution.toll)) < 1e-7


@pytest.mark.parametrize("share", [0.15, 0.0])
@pytest.mark.parametrize("seed", range(3))
def test_tolls_that_keep_growing_prove_the_limits_too_tight(seed, share):
    problem = limited_city(seed, share)[2].problem
    result = solve(problem)
    assert (result.status, result.barrier_iterations + result.minor_iterations) == ("infeasible", 0)
    assert_proves_infeasibility(problem, result.certificate)


def capped_city(seed, share, **limits):
    """Emissions are those of the time spent, which the system optimum cuts by a few per cent."""
    case, factors = city(seed, side=12, load=2), {-1: 1.0}
    free = assign(case, emissions_cap=EmissionsCap(limit=np.inf, factors=factors))
    cap = EmissionsCap(limit=share * free.emissions.sum(), factors=factors)
    return case, TrafficEquilibrium(case, emissions_cap=cap, **limits)


@pytest.mark.parametrize("limit", [np.inf, 150])
@pytest.mark.parametrize("share", [1.5, 0.999, 0.99])
@pytest.mark.parametrize("seed", range(2))
def test_a_levy_in_the_bushes_keeps_to_the_cap(seed, share, limit):
    case, model = capped_city(seed, share, flow_limit=limit)
    result, plain = solve(model.problem), solve(bare(model.problem))
    solution = model.solution(result)
    assert (result.status, result.barrier_iterations) == ("optimal", 0)
    assert result.fun == pytest.approx(plain.fun, rel=1e-7)
    assert solution.emissions_price == pytest.approx(model.solution(plain).emissions_price, 1e-3)
    assert abs(wardrop_gap(case, solution.flow, solution.toll)) < 1e-7


def test_a_cap_out_of_reach_is_left_to_the_solver():
    assert solve(capped_city(0, 0.5)[1].problem).status == "locally_infeasible"


def test_limits_are_proved_too_tight_beside_a_cap():
    result = solve(problem := capped_city(0, 9, flow_limit=5)[1].problem)
    assert (result.status, result.barrier_iterations + result.minor_iterations) == ("infeasible", 0)
    assert_proves_infeasibility(problem, result.certificate)


def test_a_proof_that_the_model_gets_wrong_is_not_believed(monkeypatch):
    claim = solve(limited_city(0, 0.15)[2].problem).certificate
    problem = limited_city(0, 0.8)[2].problem
    monkeypatch.setattr(problem, "_own_start", lambda *_: claim)
    assert solve(problem).success


@pytest.mark.parametrize("limit", [np.inf, 80])
def test_the_bushes_take_up_a_warm_start(limit, monkeypatch):
    case, improve, rounds = city(0, side=12), _traffic_start._improve, []
    first = solve(TrafficEquilibrium(case, flow_limit=limit).problem)
    model = TrafficEquilibrium(case := replace(case, trips=1.0001 * case.trips), flow_limit=limit)
    monkeypatch.setattr(_traffic_start, "_improve", lambda *a: rounds.append(1) or improve(*a))
    cold, n_cold = solve(model.problem), len(rounds)
    warm = solve(model.problem, warm_start=first)
    solution = model.solution(warm)
    assert (warm.status, warm.barrier_iterations) == ("optimal", 0)
    assert abs(wardrop_gap(case, solution.flow, solution.toll)) < 1e-7
    assert 0 < len(rounds) - n_cold < n_cold
    rounds.clear()
    assert solve(model.problem, warm_start=cold).x.tolist() == cold.x.tolist()
    assert not rounds


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("as_x0", [False, True])
def test_the_bushes_mend_a_start_that_is_full_of_cycles(seed, as_x0):
    model = TrafficEquilibrium(case := town(seed))
    x = np.random.default_rng(seed).uniform(-5, 30, model.problem.network.n_arcs)
    start = {"x0": x} if as_x0 else {"warm_start": WarmStart(x)}
    result = solve(model.problem, tol=1e-9, **start)
    assert (result.status, result.barrier_iterations) == ("optimal", 0)
    assert result.minor_iterations < 10
    assert abs(wardrop_gap(case, model.solution(result).flow)) < 1e-7


def test_the_solver_finishes_what_the_bushes_leave(monkeypatch):
    monkeypatch.setattr(_traffic_start, "MARGIN", 1e12)
    model = TrafficEquilibrium(case := city(0, load=3))
    result = solve(model.problem, tol=1e-9)
    assert result.success and result.barrier_iterations + result.minor_iterations > 0
    assert abs(wardrop_gap(case, model.solution(result).flow)) < 1e-7


def test_a_cost_that_overflows_on_the_first_routes_leaves_the_start_to_the_solver():
    problem = TrafficEquilibrium(replace(TWO_ROADS, power=[600, 1])).problem
    result, plain = (solve(each, max_iterations=3) for each in (problem, bare(problem)))
    assert (result.status, result.x.tolist()) == (plain.status, plain.x.tolist())


def test_a_problem_that_the_user_has_added_to_is_solved_as_it_stands():
    problem = TrafficEquilibrium(TWO_ROADS).problem
    problem.constraints += (LinearConstraint(np.eye(4)[:1], 0, 2),)
    problem.row_names += (None,)
    assert solve(problem).x[:2] == pytest.approx([2, 2])


def test_a_chosen_crash_and_the_time_limit_come_before_the_bushes():
    problem = TrafficEquilibrium(city(0)).problem
    assert solve(problem, crash="barrier").barrier_iterations > 0
    assert solve(problem, time_limit=0).status == "time_limit"


def test_a_solve_stopped_in_the_bushes_keeps_their_flows(monkeypatch):
    model, improve, rounds = TrafficEquilibrium(city(0)), _traffic_start._improve, iter(range(99))

    def is_interrupted(*arguments):
        if next(rounds) == 4:
            raise KeyboardInterrupt
        return improve(*arguments)

    monkeypatch.setattr(_traffic_start, "_improve", is_interrupted)
    stopped = solve(model.problem)
    assert stopped.status == "interrupted"
    assert 0 <= model.solution(stopped).relative_gap < 1e-2
    assert solve(model.problem, warm_start=stopped).success


def test_the_gap_measures_a_point_that_is_no_equilibrium():
    case = town(0)
    model = TrafficEquilibrium(case)
    free_flow = solve(TrafficEquilibrium(replace(case, b=0)).problem)
    solution = model.solution(free_flow)
    assert solution.relative_gap == pytest.approx(wardrop_gap(case, solution.flow))
    assert solution.relative_gap > 1e-3


def test_a_zone_is_no_short_cut_and_what_cannot_be_used_is_left_out():
    case = TrafficCase(
        tail=[1, 2, 1, 9, 9, 8, 3],
        head=[2, 3, 9, 3, 7, 9, 1],
        capacity=1,
        free_flow_time=[1, 1, 5, 5, 1, 1, 1],
        b=0,
        origin=1,
        destination=3,
        trips=2,
    )
    assert assign(case).objective == pytest.approx(4)
    case = replace(case, first_thru_node=4)
    assert assign(case).objective == pytest.approx(20)
    network = TrafficEquilibrium(case).problem.network
    assert (network.n_nodes, network.n_arcs) == (3, 7 + 2)
    assert network.arc_name(8) == "link 4 from node 9 to 3 (trips from zone 1)"


def test_tolls_and_distance_enter_by_their_factors():
    solution = assign(replace(TWO_ROADS, toll_factor=0.25, distance_factor=0.5))
    assert solution.flow == pytest.approx([2, 2])
    assert solution.cost == pytest.approx([6.5, 6.5])


def test_the_price_of_a_flow_limit_is_the_toll_that_enforces_it():
    solution = assign(TWO_ROADS, flow_limit=[2, np.inf])
    assert solution.flow == pytest.approx([2, 2])
    assert solution.toll == pytest.approx([3, 0])
    assert solution.relative_gap == pytest.approx(0, abs=1e-9)


def test_an_emissions_cap_moves_traffic_just_far_enough():
    def emitted(first):
        flow = np.array([first, 4 - first])
        speed = TWO_ROADS.length / (TWO_ROADS.free_flow_time * (1 + flow))
        return flow @ (TWO_ROADS.length * (2 / speed + 2 + 0.1 * speed**2))

    limit = emitted(3) - 1
    first = brentq(lambda flow: emitted(flow) - limit, 2.5, 3)
    solution = assign(TWO_ROADS, emissions_cap=EmissionsCap(limit=limit, factors=FACTORS))
    assert solution.flow[0] == pytest.approx(first)
    assert solution.emissions.sum() == pytest.approx(limit)
    looser = assign(TWO_ROADS, emissions_cap=EmissionsCap(limit=limit + 1e-4, factors=FACTORS))
    saving = (solution.objective - looser.objective) / 1e-4
    assert solution.emissions_price == pytest.approx(saving, rel=1e-2)


def test_drivers_who_pay_the_tolls_keep_to_the_cap_and_limits_in_sioux_falls(data):
    case = read(data, "SiouxFalls")
    free = assign(case, flow_limit=21000, emissions_cap=EmissionsCap(limit=np.inf, factors=FACTORS))
    cap = EmissionsCap(limit=0.998 * free.emissions.sum(), factors=FACTORS)
    solution = assign(case, flow_limit=21000, emissions_cap=cap)
    assert solution.emissions.sum() == pytest.approx(cap.limit)
    assert solution.flow.max() == pytest.approx(21000)
    tolled = assign(replace(case, toll=solution.toll, toll_factor=1))
    assert tolled.flow == pytest.approx(solution.flow, rel=1e-5)


def test_the_derivatives_are_exact():
    cap = EmissionsCap(limit=1, factors=FACTORS)
    problem = TrafficEquilibrium(replace(town(1), distance_factor=1), emissions_cap=cap).problem
    x, step = np.random.default_rng(0).uniform(1, 20, (2, problem.network.n_arcs))
    cost, row = problem.objective, problem.constraints[1]
    for function, derivative in (
        (cost.fun, cost.jac(x) @ step),
        (cost.jac, cost.hess(x) * step),
        (row.fun, row.jac(x) @ step),
        (lambda x: 3 * row.jac(x).toarray()[0], row.hess(x, [3]) @ step),
    ):
        difference = (function(x + 1e-6 * step) - function(x - 1e-6 * step)) / 2e-6
        assert derivative == pytest.approx(difference, rel=1e-5, abs=1e-6)


def test_trips_with_no_route_or_no_room_are_infeasible_by_name():
    for model, name in (
        (TrafficEquilibrium(replace(TWO_ROADS, origin=2, destination=1)), "trips from zone 2"),
        (TrafficEquilibrium(TWO_ROADS, flow_limit=1), "from node 1 to 2"),
    ):
        result = solve(model.problem)
        assert result.status == "infeasible"
        assert name in result.message
        assert np.isnan(model.solution(result).relative_gap)


def test_no_trips_is_no_traffic():
    solution = assign(replace(TWO_ROADS, trips=0))
    assert (solution.objective, solution.relative_gap) == (0, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"capacity": [1, 2, 3]}, "capacity has shape"),
        ({"head": [2, 2.5]}, "link row 2: head 2.5 must be a whole number"),
        ({"trips": -1}, "trip row 1: trips -1 is negative"),
        ({"toll_factor": -1}, "link row 1: .* a negative cost"),
        ({"toll_factor": np.nan}, "toll_factor is nan"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        replace(TWO_ROADS, **change)
