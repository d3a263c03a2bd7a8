import multiprocessing
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest

from nnclib import Failure, Network, Problem, Quadratic, solve, solve_many
from tests.scenarios import dying, raising, two_arcs

QUADRATIC = Problem(Network([0, 0], [1, 1], [3, -3]), Quadratic([0, 0], [2, 4]))


def costs(outcomes):
    return [round(each.fun, 5) if each.success else each.status for each in outcomes]


@pytest.fixture(scope="module", autouse=True)
def compiled():
    """Workers then load the kernels from the cache, and do not each compile them."""
    solve(two_arcs(3))


def test_the_default_takes_closures_and_keeps_keys_and_failures_apart():
    scenarios = {"low": two_arcs(3), "bad": raising, "high": lambda: two_arcs(6)}
    outcomes = solve_many(scenarios | {"over": two_arcs(500), "exit": sys.exit, "none": None})
    assert list(outcomes) == ["low", "bad", "high", "over", "exit", "none"]
    assert costs(outcomes.values()) == [6, "failed", 24, "infeasible", "failed", "failed"]
    assert outcomes["bad"].message == "AwkwardError: inflows: missing"
    assert "in raising" in outcomes["bad"].traceback


def test_options_and_a_warm_start_reach_every_scenario():
    assert costs(solve_many([two_arcs(3)], time_limit=0)) == ["time_limit"]
    assert costs(solve_many([two_arcs(3)], callback=lambda _: True)) == ["interrupted"]
    again = solve_many((QUADRATIC for _ in range(2)), warm_start=solve(QUADRATIC))
    assert [each.minor_iterations for each in again] == [0, 0]
    assert solve_many([]) == []


def test_an_executor_is_left_open_and_a_closed_one_is_reported():
    with ThreadPoolExecutor(2) as pool:
        assert costs(solve_many([QUADRATIC], executor=pool)) == [6]
        assert pool.submit(int).result() == 0
    assert "shutdown" in solve_many([QUADRATIC], executor=pool)[0].message


@pytest.mark.parametrize(
    "keywords", [{"tol": 5}, {"max_workers": 0}, {"executor": "dask"}, {"tl": 1}]
)
def test_a_bad_argument_raises_at_once(keywords):
    with pytest.raises((TypeError, ValueError), match=next(iter(keywords))):
        solve_many([QUADRATIC], **keywords)


def test_a_dead_process_loses_only_its_own_scenario():
    scenarios = [dying, QUADRATIC, raising, two_arcs(3), partial(two_arcs, 6)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        outcomes = solve_many(scenarios, executor=pool)
    assert costs(outcomes) == ["failed", 6, "failed", "failed", 24]
    assert "BrokenProcessPool" in outcomes[0].message
    assert "inflows: missing" in outcomes[2].message
    assert "local object" in outcomes[3].message


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_returns_what_is_solved(monkeypatch):
    stopping = threading.Event()
    shutdown = ThreadPoolExecutor.shutdown

    def noticed_shutdown(pool, **keywords):
        shutdown(pool, wait=False, **keywords)
        stopping.set()
        shutdown(pool)

    def press_ctrl_c():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        stopping.wait(30)
        return two_arcs(3)

    monkeypatch.setattr(ThreadPoolExecutor, "shutdown", noticed_shutdown)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        outcomes = solve_many([QUADRATIC, press_ctrl_c, QUADRATIC], max_workers=1)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert costs(outcomes) == [6, "interrupted", "failed"]


def test_a_dask_cluster_solves_closures_and_outlives_a_dead_worker():
    import dask
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    # Even with no dashboard the scheduler serves health checks, by default on every interface.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback
        ) as cluster,
        Client(cluster) as client,
    ):
        scenarios = [two_arcs(3), dying, raising, lambda: two_arcs(6), QUADRATIC]
        outcomes = solve_many(scenarios, executor=client.get_executor())
        assert costs(outcomes) == [6, "failed", "failed", 24, 6]
        assert isinstance(outcomes[1], Failure)
        assert "KilledWorker" in outcomes[1].message
        assert costs(solve_many([QUADRATIC] * 2, executor=client)) == [6, 6]
