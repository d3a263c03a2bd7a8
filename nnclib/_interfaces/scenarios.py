"""Many independent solves, on any ``concurrent.futures`` executor."""

import numbers
import os
import threading
import traceback
from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar, overload

from nnclib.solvers import Options, Problem, Progress, Result, WarmStart, solve

Scenario = Problem | Callable[[], Problem]
Key = TypeVar("Key")


@dataclass(frozen=True, kw_only=True)
class Failure:
    """A scenario that gave no ``Result``: it raised, its worker died, or it never ran.

    It holds the error as text, since not every exception can travel between processes.
    """

    message: str
    traceback: str = field(default="", repr=False)

    @property
    def success(self) -> bool:
        """False, so that one test serves for results and failures."""
        return False

    @property
    def status(self) -> str:
        """``failed``, which is no ``Status``."""
        return "failed"


Outcome = Result | Failure
Job = Callable[[], Outcome]
Jobs = dict[int, Job]
Futures = dict[int, Future[Outcome]]

_NOT_RUN = Failure(message="Interrupted before this scenario was solved.")


@overload
def solve_many(
    scenarios: Mapping[Key, Scenario], options: Options | None = None, **keywords: Any
) -> dict[Key, Outcome]: ...
@overload
def solve_many(
    scenarios: Iterable[Scenario], options: Options | None = None, **keywords: Any
) -> list[Outcome]: ...
def solve_many(
    scenarios: Any,
    options: Options | None = None,
    *,
    executor: Any = None,
    max_workers: int | None = None,
    warm_start: Result | WarmStart | None = None,
    **settings: Any,
) -> Any:
    """Solve each scenario, and return a ``Result`` or a ``Failure`` for each, in order.

    A scenario is a ``Problem``, or a function of no arguments that builds one on the worker. A
    mapping of scenarios gives a dict with the same keys. ``options``, ``warm_start`` and the
    other keywords are those of ``solve``, and apply to every scenario.

    ``executor`` is any ``concurrent.futures.Executor`` or a Dask ``Client``, and is left open.
    The default is ``max_workers`` threads, one a core, which need nothing to be picklable.
    Ctrl-C returns what has been solved so far.

    >>> from nnclib import Network, Quadratic
    >>> def build(demand):
    ...     return Problem(Network([0], [1], [demand, -demand], upper=5), Quadratic([2]))
    >>> [str(each.status) for each in solve_many([build(1), build(9), build])]
    ['optimal', 'infeasible', 'failed']
    """
    if not isinstance(options, Options | None):
        raise TypeError(f"options must be an Options, not {type(options).__name__}")
    options = replace(options or Options(), **settings)
    if max_workers is not None and not (
        isinstance(max_workers, numbers.Integral) and max_workers > 0
    ):
        raise ValueError(f"max_workers is {max_workers!r}, but must be a whole number, 1 or more")
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor, not {type(executor).__name__}")
    if executor is not None and max_workers is not None:
        raise ValueError("max_workers sizes the default threads; an executor has its own size")
    listed = scenarios.values() if isinstance(scenarios, Mapping) else scenarios
    stop = threading.Event()
    if executor is None:
        options = replace(options, callback=partial(_watch, stop, options.callback))
    jobs: Jobs = {n: partial(_solve_one, s, options, warm_start) for n, s in enumerate(listed)}
    outcomes = _on_threads(jobs, max_workers, stop) if executor is None else _on(executor, jobs)
    if isinstance(scenarios, Mapping):
        return dict(zip(scenarios, outcomes, strict=True))
    return outcomes


def _solve_one(scenario: Scenario, options: Options, start: Result | WarmStart | None) -> Outcome:
    try:
        return solve(scenario() if callable(scenario) else scenario, options, warm_start=start)
    except (Exception, SystemExit) as error:
        return _failure(error)


def _failure(error: BaseException) -> Failure:
    text = "".join(traceback.format_exception(error))
    return Failure(message=f"{type(error).__name__}: {error}", traceback=text)


def _watch(stop: threading.Event, callback: Any, progress: Progress) -> bool | None:
    return True if stop.is_set() else callback and callback(progress)


def _on_threads(jobs: Jobs, max_workers: int | None, stop: threading.Event) -> list[Outcome]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    submitted: Futures = {}
    pool = ThreadPoolExecutor(max_workers or cores)
    try:
        with suppress(KeyboardInterrupt):
            _run_all(pool, jobs, submitted)
    finally:
        stop.set()  # Ctrl-C reaches only the main thread, so the others hear of it by callback
        pool.shutdown(cancel_futures=True)
    return [_outcome(submitted.get(number)) for number in jobs]


def _on(executor: Executor, jobs: Jobs) -> list[Outcome]:
    submitted: Futures = {}
    try:
        _run_all(executor, jobs, submitted)
        # A job never raises, so an exception is the executor's. When a worker dies, that falls
        # on the jobs that were waiting for it too, and each gets a second chance on its own.
        lost = {n: jobs[n] for n, f in submitted.items() if not f.cancelled() and f.exception()}
        if isinstance(executor, futures.ProcessPoolExecutor):
            _run_apart(executor, {n: lost[n] for n in lost if _is_broken(submitted[n])}, submitted)
        elif len(jobs) > 1:
            for number, job in lost.items():
                _run_all(executor, {number: partial(_again, job)}, submitted)
    except KeyboardInterrupt:
        for future in submitted.values():
            future.cancel()
    return [_outcome(submitted.get(number)) for number in jobs]


def _again(job: Job) -> Outcome:
    """The same job under a new name, since Dask would recall the old one's failure."""
    return job()


def _run_all(executor: Executor, jobs: Jobs, submitted: Futures) -> None:
    for number, job in jobs.items():
        submitted[number] = _submit(executor, job)
    for number in jobs:
        # Unlike futures.wait, this also returns for a future that its executor has cancelled.
        with suppress(futures.CancelledError):
            submitted[number].exception()


def _run_apart(broken: Any, jobs: Jobs, submitted: Futures) -> None:
    """Run jobs again on pools of one process each, so that a death costs only its own job.

    A process pool fails everything unfinished when any worker dies, and cannot say which job
    was to blame. It has no public way to be copied, hence the guarded private names.
    """
    names = "mp_context", "initializer", "initargs"
    like = {name: getattr(broken, f"_{name}") for name in names if hasattr(broken, f"_{name}")}
    new_pool = partial(futures.ProcessPoolExecutor, 1, **like)
    idle = [new_pool() for _ in range(min(getattr(broken, "_max_workers", 1), len(jobs)))]
    busy: dict[Future[Outcome], futures.ProcessPoolExecutor] = {}
    try:
        while jobs or busy:
            while jobs and idle:
                number, job = jobs.popitem()
                submitted[number] = _submit(idle[-1], job)
                busy[submitted[number]] = idle.pop()
            for future in futures.wait(busy, return_when=futures.FIRST_COMPLETED).done:
                idle.append(busy.pop(future))
                if _is_broken(future):
                    idle.pop().shutdown()
                    idle.append(new_pool())
    finally:
        for pool in *idle, *busy.values():
            pool.shutdown(wait=not busy, cancel_futures=True)


def _submit(executor: Executor, job: Job) -> Future[Outcome]:
    try:
        return executor.submit(job)
    except Exception as error:
        refused: Future[Outcome] = Future()
        refused.set_exception(error)
        return refused


def _is_broken(future: Future[Outcome]) -> bool:
    return not future.cancelled() and isinstance(future.exception(), BrokenExecutor)


def _outcome(future: Future[Outcome] | None) -> Outcome:
    if future is None or future.cancelled() or not future.done():
        return _NOT_RUN
    error = future.exception()
    return future.result() if error is None else _failure(error)
