"""nnclib on its own. Each function gives a table's rows, and its docstring is the method."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks import instances
from benchmarks.peers import real_cases, runners
from benchmarks.peers.memory import measure_alone
from benchmarks.peers.rows import LIMIT, each_case, need
from benchmarks.peers.timing import measure

LARGEST = {"grid, a day": 200, "country, a week": 90, "minimum-cost flow, 50,000 nodes": 30}


def largest(data):
    """The largest cases

    Two more of Brazil's cases and a random network, with no peer. Each is solved once in a new
    process. The peak resident memory includes building the model, and what Python and its
    libraries hold beforehand. `schedule` is the seconds that `model.schedule` then takes, and the
    peak includes it.
    """

    def cells(name):
        source = instances.random_network, 1_000_000, 50_000, 0, "linear"
        if name in real_cases.CASES:
            need(data, "hydro")
            source = real_cases.model, data, name
        return measure_alone(1, LARGEST[name], *source)

    return each_case(LARGEST, cells)


def basis_solves(data):
    """Solves with the whole basis

    The optimal basis of a hydrothermal case, as a `PartitionedBasis` and factored whole by SciPy's
    SuperLU. Each cell is microseconds for nnclib / for SuperLU, the best of five. A column of Z is
    the solve that each pivot makes.
    """

    def versus(*calls):
        times = [min(timeit.repeat(call, number=10, repeat=5)) * 1e5 for call in calls]
        return f"{times[0]:,.0f} / {times[1]:,.0f} ({times[1] / times[0]:.1f}x)"

    def row(name):
        network, basis = instances.optimal_basis(name)
        nodes = sp.hstack(
            [
                network.incidence(),
                sp.csr_array((basis.n_nodes, basis.n_rows)),
                sp.eye_array(basis.n_nodes),
            ]
        )
        whole, basic = (
            sp.vstack([nodes, basis.rows.to_scipy()], format="csc"),
            basis.basic_variables(),
        )
        square = whole[:, basic]
        lu, w, cost = splu(square), np.ones(len(basic)), np.ones(basis.n_variables)
        entering = np.setdiff1d(np.arange(basis.n_arcs), basic)[:: basis.n_arcs // 30]
        columns = whole[:, entering].toarray().T
        return {
            "rows": len(basic),
            "factor": versus(basis.refactor, lambda: splu(square)),
            "`B v = w`": versus(lambda: basis.solve(w, np.empty(len(cost))), lambda: lu.solve(w)),
            "`v'B = w'`": versus(
                lambda: basis.solve_transpose(cost, np.empty(len(w))), lambda: lu.solve(w, "T")
            ),
            "20 columns of Z": versus(
                lambda: [*map(basis.find_direction, entering[:20])],
                lambda: [*map(lu.solve, columns[:20])],
            ),
        }

    return each_case(("B48", "M48", "W168"), row)


def variants(data):
    """The paper's variants

    Seconds for each choice of options. The defaults are the barrier crash, truncated Newton, LU
    and the augmented Lagrangian.
    """

    def seconds(make, options):
        timing = measure(runners.ours, make(), LIMIT / 3, **options)
        return f"{timing.seconds:.3f}" + ("" if timing.solved else f", unsolved ({timing.status})")

    def cells(variant):
        options = instances.VARIANTS[variant]
        return {name: seconds(make, options) for name, make in instances.VARIANT_CASES.items()}

    return each_case(instances.VARIANTS, cells, "variant")


def growth(data):
    """Growth with the horizon

    X168's system over other horizons, measured as the largest cases are, but the best of three.
    """

    def cells(hours):
        return measure_alone(3, LIMIT, instances.hydrothermal, "X168", hours)

    return each_case((24, 72, 240), cells, "hours")


def start_up(data):
    """Starting up

    Whole commands. The first run has an empty cache; the others are medians of five.
    """
    with tempfile.TemporaryDirectory() as folder:
        environment, case = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}, f"{folder}/cascade"

        def run(*arguments):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], env=environment, capture_output=True, check=True
            )
            return time.perf_counter() - began

        def first():
            run("-m", "nnclib", "example", "cascade", case)
            return run("-m", "nnclib", "solve", case)

        def median(*arguments):
            return lambda: statistics.median(run(*arguments) for _ in range(5))

        imports = "import numba, scipy.optimize"
        commands = {
            "`nnclib solve` on the cascade, first run": first,
            "the same, later": median("-m", "nnclib", "solve", case),
            f'`python -c "{imports}"`': median("-c", imports),
        }
        yield from each_case(commands, lambda c: {"seconds": f"{commands[c]():.3g}"}, "command")
