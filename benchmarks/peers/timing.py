"""Timing a solver in a child process, which can be stopped and keeps peers' libraries apart."""

import multiprocessing
import time
from dataclasses import dataclass

BUILD_SECONDS = 90  # for a peer's model, off the clock
JUDGE_SECONDS = 30
OVERRUN = 1.05, 2.0  # a solver is killed at this multiple of its limit, plus these seconds
QUICK_SECONDS = 0.5  # a run shorter than this is repeated
RUNS = 6  # of which the first is discarded


@dataclass
class Answer:
    """``status`` is ``optimal``, ``infeasible`` or the solver's own word for a failure."""

    objective: float
    status: str
    major: int = 0
    minor: int = 0
    barrier: int = 0
    violation: float = 0.0  # over the largest supply, or the relative gap of a traffic flow


@dataclass
class Timing:
    seconds: float
    answer: Answer | None = None
    failure: str = ""  # why there is no answer
    expected: str = "optimal"
    setting: str = ""  # the name of the peer's best

    @property
    def status(self):
        return self.answer.status if self.answer else self.failure

    @property
    def solved(self):
        return self.status == self.expected


def describe(error):
    """An exception as a few words that fit a table's cell."""
    return " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())[:100]


def measure(runner, subject, limit, expected="optimal", **options):
    """One run or, if that is quick, the median of five more."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_work, args=(sender, runner, subject, limit, options))
    child.start()
    sender.close()
    message, timing = (BUILD_SECONDS, "slow to build"), None
    try:
        while timing is None:
            began, (allowed, failure) = time.perf_counter(), message
            if not receiver.poll(allowed):
                timing = Timing(time.perf_counter() - began, failure=failure)
            elif isinstance(message := receiver.recv(), Timing):
                timing = message
    except EOFError:
        timing = Timing(time.perf_counter() - began, failure="crashed")
    finally:
        child.kill()
        child.join()
    timing.expected = expected
    return timing


def _work(sender, runner, subject, limit, options):
    """Before each step, send the seconds it may take and the failure if it does not end in them."""
    runs = []
    try:
        solve = runner(subject, limit, **options)
        while not runs or (runs[0][0] < QUICK_SECONDS and len(runs) < RUNS):
            sender.send((OVERRUN[0] * limit + OVERRUN[1], "time_limit"))
            began = time.perf_counter()
            judge = solve()
            runs.append((time.perf_counter() - began, judge))
        sender.send((JUDGE_SECONDS, "slow to judge"))
        runs = sorted(runs[1:] or runs, key=lambda run: run[0])
        seconds, judge = runs[len(runs) // 2]
        sender.send(Timing(seconds, judge()))
    except Exception as error:
        sender.send(Timing(0.0, failure=describe(error)))


def best(runner, subject, limit, settings, **options):
    """The fastest of a peer's named settings. Each is stopped once it is behind an earlier one."""
    timings = []
    for name, setting in settings.items():
        timings.append(timing := measure(runner, subject, limit, **options, **setting))
        timing.setting = name
        if timing.solved:
            limit = min(limit, max(timing.seconds, QUICK_SECONDS))
    solved = [each for each in timings if each.solved]
    return min(solved, key=lambda each: each.seconds, default=timings[0])
