"""Limits, interruption, warm starts, the log, threads, and the user's own parts."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import nnclib
from nnclib import Network, Objective, Options, Problem, Quadratic, WarmStart
from nnclib.solvers import Basis, ProjectedLagrangianSolver
from tests.solvers import checks
from tests.solvers.random_problems import random_case
from tests.solvers.textbook import PROGRAMS


@pytest.fixture(params=["linear", "convex", "singular", "convex rows"])
def case(request):
    for seed in itertools.count():
        case = random_case(seed)
        is_large = case.kind == request.param and case.network.n_arcs > 100 and len(case.side.A) > 9
        if (
            is_large
            and (result := nnclib.solve(case.problem(), crash="network")).success
            and result.minor_iterations > 99
        ):
            return case


@pytest.fixture
def problem(case):
    return case.problem()


@pytest.mark.parametrize("crash", ["network", "barrier"])
@pytest.mark.parametrize("reason", ["time_limit", "interrupted"])
def test_a_solve_stopped_at_any_check_of_the_clock_resumes(problem, crash, reason, monkeypatch):
    optimum, stops = nnclib.solve(problem).fun, 0
    for checks_allowed in 0, 1, 2, 4, 8, 20, 50:
        ticks = itertools.count()

        def seconds(monitor, ticks=ticks, allowed=checks_allowed):
            is_up = next(ticks) > allowed
            if is_up and reason == "interrupted" and monitor.is_armed:
                raise KeyboardInterrupt
            return 0.5 * is_up

        with monkeypatch.context() as patch:
            patch.setattr("nnclib.solvers._monitor.Monitor.seconds", property(seconds))
            result = nnclib.solve(problem, time_limit=0.1, crash=crash)
        assert result.status in (reason, "optimal")
        stops += result.status == reason
        assert (problem.network.lower <= result.x).all()
        assert nnclib.solve(problem, warm_start=result).fun == pytest.approx(optimum, rel=1e-6)
    assert stops >= 3


@pytest.mark.parametrize("call", range(4))
def test_ctrl_c_in_the_first_calls_of_a_derivative_gives_a_result(call):
    calls = itertools.count()

    def jac(x):
        if next(calls) == call:
            raise KeyboardInterrupt
        return np.exp(x) - 2

    free = Network([-1], [-1], [], -np.inf, np.inf)
    problem = Problem(free, Objective(lambda x: np.exp(x[0]) - 2 * x[0], jac))
    result = nnclib.solve(problem)
    assert result.status == "interrupted"
    assert nnclib.solve(problem, warm_start=result).x == pytest.approx(np.log(2))


def test_the_iteration_limit_returns_the_best_point_so_far():
    program = PROGRAMS[38]
    result = nnclib.solve(program.problem(), x0=program.start, max_iterations=5)
    assert (result.status, result.major_iterations) == ("iteration_limit", 5)
    assert result.fun == min(line.fun for line in result.history) < result.history[0].fun
    assert nnclib.solve(program.problem(), warm_start=result).fun < 1e-9


def stop_by_raising(progress):
    if progress.major_iterations == 2:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda line: line.major_iterations == 2, stop_by_raising])
def test_the_callback_can_stop_a_solve(callback):
    result = nnclib.solve(PROGRAMS[71].problem(), x0=PROGRAMS[71].start, callback=callback)
    assert (result.status, result.major_iterations) == ("interrupted", 2)


def test_the_log_the_callback_and_the_history_agree(capsys):
    seen, program = [], PROGRAMS[71]
    result = nnclib.solve(program.problem(), x0=program.start, callback=seen.append, verbose=True)
    assert [line.fun for line in seen] == [line.fun for line in result.history]
    assert [line.fun for line in seen] == [program.fun(*line.x) for line in seen]
    header, *lines = capsys.readouterr().out.splitlines()
    assert header.split()[:3] == ["stage", "major", "minor"]
    assert [float(line.split()[3]) for line in lines] == pytest.approx([line.fun for line in seen])


def test_evaluations_are_counted():
    calls = []
    objective = Objective(
        lambda x: calls.append("f") or (x**4).sum(), lambda x: calls.append("g") or 4 * x**3
    )
    result = nnclib.solve(Problem(Network([0, 0], [-1, -1], [2]), objective))
    assert (result.evaluations.fun, result.evaluations.jac) == (calls.count("f"), calls.count("g"))


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_any_basis_made_by_hand_is_repaired(problem, share):
    result, rng = nnclib.solve(problem), np.random.default_rng(0)
    rows = tuple(rng.random(len(each)) < share for each in result.basis.rows)
    start = WarmStart(
        rng.normal(size=len(result.x)), Basis(rng.random(len(result.x)) < share, rows)
    )
    assert nnclib.solve(problem, warm_start=start).fun == pytest.approx(result.fun, rel=1e-6)


def test_a_warm_start_after_a_small_change_saves_most_steps(case, problem):
    first, network = nnclib.solve(problem, crash="network"), problem.network
    wider = Network(network.tail, network.head, network.supply, network.lower, network.upper + 1e-3)
    changed = replace(case, network=wider).problem()
    warm = nnclib.solve(changed, warm_start=pickle.loads(pickle.dumps(first)))
    assert warm.fun == pytest.approx(nnclib.solve(changed).fun, rel=1e-6)
    assert warm.minor_iterations < first.minor_iterations / 2


def test_threads_and_repeats_give_identical_answers():
    problems = [random_case(seed).problem() for seed in range(48)]

    def answer(problem):
        result = nnclib.solve(problem)
        return (
            result.status,
            result.minor_iterations,
            result.x.tobytes(),
            result.node_prices.tobytes(),
        )

    serial = list(map(answer, problems))
    assert list(map(answer, problems)) == serial
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(answer, problems)) == serial


def test_robinsons_method_converges_quadratically():
    """The nearest point of a quartic curve: each error is about the square of the last."""
    curve = NonlinearConstraint(
        lambda x: (x**4).sum(), 2, 2, lambda x: 4 * x**3, lambda x, v: np.diag(12 * v * x**2)
    )
    problem = Problem(Network([-1, -1], [-1, -1], []), Quadratic([-3, -3], 1), curve)
    errors = []
    options = Options(
        merit="robinson", tol=1e-13, callback=lambda line: errors.append(np.abs(line.x - 1).max())
    )
    start = WarmStart([1.3, 0.8], constraint_prices=([-0.4],))
    assert ProjectedLagrangianSolver(options).solve(problem, warm_start=start).success
    errors = np.array([error for error in errors if error > 1e-14])
    assert len(errors) >= 3
    assert errors[-1] < 1e-6
    assert (errors[1:] <= 10 * errors[:-1] ** 2).all()


def test_a_users_line_search_is_used():
    steps = []

    def halving(fun, value, slope, longest, noise):
        step = min(1.0, longest)
        while not (found := fun(step)) <= value + 0.1 * step * slope + noise:
            step /= 2
        steps.append(step)
        return step, found

    result = nnclib.solve(PROGRAMS[1].problem(), x0=PROGRAMS[1].start, line_search=halving)
    assert result.fun < 1e-12
    assert len(steps) == result.major_iterations
    assert min(steps) < 1


def test_a_users_update_rule_is_used():
    trials = []

    def always_accept(estimates, trial):
        trials.append(trial)
        return True, replace(estimates, multipliers=trial.multipliers, penalty=0.5)

    problem = PROGRAMS[71].problem()
    result = nnclib.solve(problem, x0=PROGRAMS[71].start, update=always_accept)
    checks.assert_kkt(problem, result.x, result.node_prices, result.constraint_prices)
    assert len(trials) == result.major_iterations


def test_pla_also_takes_linear_constraints(problem):
    result = ProjectedLagrangianSolver().solve(problem)
    assert result.fun == pytest.approx(nnclib.solve(problem).fun, rel=1e-6)
