"""Solves in a new process, whose peak memory is then theirs alone."""

import multiprocessing
import timeit
from pathlib import Path

import nnclib
from benchmarks.instances import hydrothermal
from benchmarks.peers.timing import BUILD_SECONDS


def measure_alone(repeats, limit, build, *arguments):
    """A table's cells for ``build(*arguments)``, a problem or a hydrothermal model."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        work = pool.apply_async(_solve, (repeats, limit, build, arguments))
        return work.get(repeats * limit + BUILD_SECONDS)


def _solve(repeats, limit, build, arguments):
    nnclib.solve(hydrothermal("A24"))
    before, built = _peak(), build(*arguments)
    problem = getattr(built, "problem", built)
    solves = (nnclib.solve(problem, time_limit=limit) for _ in range(repeats))
    result = min(solves, key=lambda each: each.seconds)
    failure = "" if result.success else f", **unsolved** ({result.status})"
    cells = {"arcs": problem.network.n_arcs, "seconds": f"{result.seconds:.3g}{failure}"}
    if built is not problem:
        seconds = timeit.repeat(lambda: built.schedule(result), number=1, repeat=2)
        cells["schedule"] = f"{min(seconds):.3g}"
    return cells | {"peak MB": _peak(), "MB beforehand": before}


def _peak():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024
