"""Solves in a new process, whose peak memory is then theirs alone."""

import multiprocessing
from pathlib import Path

import nnclib
from benchmarks.instances import hydrothermal
from benchmarks.peers.timing import BUILD_SECONDS


def measure_alone(repeats, limit, build, *arguments):
    """A table's cells for the problem ``build(*arguments)``."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        work = pool.apply_async(_solve, (repeats, limit, build, arguments))
        return work.get(repeats * limit + BUILD_SECONDS)


def _solve(repeats, limit, build, arguments):
    nnclib.solve(hydrothermal("A24"))
    before, problem = _peak(), build(*arguments)
    seconds, status = min(_outcome(problem, limit) for _ in range(repeats))
    return {
        "arcs": problem.network.n_arcs,
        "seconds": f"{seconds:.3g}" + ("" if status == "optimal" else f", **unsolved** ({status})"),
        "peak MB": _peak(),
        "MB beforehand": before,
    }


def _outcome(problem, limit):
    result = nnclib.solve(problem, time_limit=limit)
    return result.seconds, result.status


def _peak():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024
