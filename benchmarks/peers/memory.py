"""Solves in a new process, whose peak memory is then theirs alone."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nnclib
from benchmarks.instances import hydrothermal


def measure_alone(repeats, build, *arguments):
    """A table's row for the problem ``build(*arguments)``."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_solve, repeats, build, arguments).result()


def _solve(repeats, build, arguments):
    nnclib.solve(hydrothermal("A24"))
    before, problem = _peak(), build(*arguments)
    seconds = min(_seconds(problem) for _ in range(repeats))
    return {
        "arcs": problem.network.n_arcs,
        "seconds": f"{seconds:.3g}",
        "peak MB": _peak(),
        "MB beforehand": before,
    }


def _seconds(problem):
    result = nnclib.solve(problem)
    assert result.success, result.message
    return result.seconds


def _peak():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024
