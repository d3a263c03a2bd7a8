"""Timing a solver in a child process, which can be stopped and keeps peers' libraries apart."""

import multiprocessing
import time
from dataclasses import dataclass

from benchmarks.peers.runners import Answer

# Building a peer's model may take this long, off the clock.
BUILD_SECONDS = 120


@dataclass
class Timing:
    seconds: float
    answer: Answer | None  # None if it had to be stopped, or died

    @property
    def solved(self):
        return self.answer is not None and self.answer.solved


def measure(runner, subject, limit, **options):
    """One run or, if that takes under a second, the median of five more."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_work, args=(sender, runner, subject, limit, options))
    child.start()
    sender.close()
    began = time.perf_counter()
    try:
        if receiver.poll(BUILD_SECONDS + limit) and receiver.recv() == "built":
            began = time.perf_counter()
            if receiver.poll(1.1 * limit + 8):
                return receiver.recv()
    except EOFError:
        pass
    finally:
        child.kill()
        child.join()
    return Timing(time.perf_counter() - began, None)


def _work(sender, runner, subject, limit, options):
    solve, runs = runner(subject, limit, **options), []
    sender.send("built")
    while not runs or (runs[0][0] < 1 and len(runs) < 6):
        began = time.perf_counter()
        judge = solve()
        runs.append((time.perf_counter() - began, judge))
    seconds, judge = sorted(runs[1:] or runs, key=lambda run: run[0])[(len(runs) - 1) // 2]
    sender.send(Timing(seconds, judge()))


def fastest(timings):
    """The best of one peer's settings."""
    return min(timings, key=lambda each: (not each.solved, each.seconds))
