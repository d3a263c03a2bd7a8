"""The comparisons. Each function's docstring is its method, and it yields the rows of its table."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import nnclib
from benchmarks import instances
from benchmarks.instances import HYDROTHERMAL, NETWORKS, random_network
from benchmarks.peers import runners
from benchmarks.peers.memory import measure_alone
from benchmarks.peers.nl_file import nl_file
from benchmarks.peers.timing import fastest, measure
from nnclib.io import read_dimacs, read_matpower
from nnclib.models import DCOptimalPowerFlow, TrafficEquilibrium
from nnclib.models.hydrothermal import HydrothermalModel
from tests.models import brazil

LIMIT = 30


class NoDataError(Exception):
    """The section needs the reference data."""


def need(data, folder):
    if data is None or not (data / folder).is_dir():
        raise NoDataError
    return data / folder


def ipopt(problem, limit=LIMIT, **options):
    return fastest(
        measure(runners.ipopt, problem, limit, strategy=each, **options)
        for each in ("monotone", "adaptive")
    )


def compare(name, problem, peers, limit=LIMIT, **options):
    return {
        "case": name,
        "arcs": problem.network.n_arcs,
        "nnclib": measure(runners.ours, problem, limit, **options),
        **peers,
    }


def hydrothermal(data):
    """Hydrothermal scheduling

    Cases from `nnclib.models.hydrothermal.generate`, with reserves, a meshed grid and nonconvex
    generation, from a cold start. A24, B24 and B48 have the sizes of the paper's Table 2. Uno
    runs its filter SQP, and is left out once it has reached the time limit.
    """
    is_uno_left = True
    for name in HYDROTHERMAL:
        problem, limit = instances.hydrothermal(name), 4 * LIMIT if name == "X168" else LIMIT
        peers = {"Ipopt": ipopt(problem, limit)}
        if is_uno_left:
            peers["Uno"] = measure(runners.uno, problem, limit)
            is_uno_left = peers["Uno"].seconds < limit
        yield compare(name, problem, peers, limit)


def warm(data):
    """Warm starts

    The same cases after each bus's load has moved by about half a per cent. Each solver starts
    from its own earlier answer, Ipopt with its multipliers too.
    """
    for name in "B48", "M48", "W168":
        problem, earlier = instances.revised(name), instances.hydrothermal(name)
        yield compare(name, problem, {"Ipopt": ipopt(problem, earlier=earlier)}, earlier=earlier)


def iterations(data):
    """Iterations, as in the paper's Tables 3 and 4

    The algorithm as printed is `Options.paper()`. Ipopt stands in for MINOS. An iteration is a
    minor one for the printed algorithm; a barrier step or a major one for the defaults.
    """
    for name in "A24", "B24", "B48":
        problem = instances.hydrothermal(name)
        peer, printed = (
            ipopt(problem),
            measure(runners.ours, problem, LIMIT, options=nnclib.Options.paper()),
        )
        default = measure(runners.ours, problem, LIMIT)
        for method, timing, count in (
            ("as printed", printed, printed.answer.minor),
            ("defaults", default, default.answer.barrier + default.answer.major),
            ("Ipopt", peer, peer.answer.major),
        ):
            found = timing.answer
            yield {
                "case": name,
                "method": method,
                "barrier": found.major if timing is peer else found.barrier,
                "major / minor": "" if timing is peer else f"{found.major} / {found.minor}",
                "seconds": f"{timing.seconds:.3f}" + ("" if timing.solved else " (not solved)"),
                "ms an iteration": f"{1e3 * timing.seconds / count:.2f}",
                "objective over Ipopt's": f"{found.objective / peer.answer.objective - 1:+.0e}",
            }


def real_day(data):
    """A real day: Brazil, 14 January 2022

    The operator ONS's day-ahead data, with the plant tables compiled in `colonetti/bruc`. Ipopt
    gets the same model, stated directly for CasADi, and its default barrier strategy.
    """
    need(data, "hydro")
    for scope, cut, limit in ("south", 2, LIMIT), ("country", 1, 10 * LIMIT):
        peer = measure(runners.ipopt_on_brazil, (data, scope, cut), limit)
        problem = HydrothermalModel(brazil.case(data, scope, cut)).problem
        yield compare(f"{scope}, cut {cut}", problem, {"Ipopt": peer}, limit)


def table_one(data):
    """Random networks with a quartic cost, at the sizes of the paper's Table 1

    A ring with random chords, and side rows on six random arcs each: 697 nodes and 240 rows,
    2,479 and 840, and 3,000 and 750. Such graphs have no small cuts, so every factor fills in.
    """
    for name, sizes in NETWORKS.items():
        problem = random_network(*sizes)
        yield compare(name, problem, {"Ipopt": ipopt(problem, 2 * LIMIT)}, 2 * LIMIT)


def linear_peers(problem):
    methods = ("simplex", "ipm") if problem.objective.hessian is None else ("choose",)
    highs = fastest(measure(runners.highs, problem, LIMIT / 2, method=each) for each in methods)
    return {"HiGHS": highs, "PIQP": measure(runners.piqp, problem, LIMIT / 2)}


def side_rows(cost):
    for name in "small", "medium":
        problem = random_network(*NETWORKS[name], cost)
        yield compare(name, problem, linear_peers(problem))


def linear(data):
    """Linear networks with side rows

    The same networks. HiGHS's time is the better of simplex and barrier.
    """
    return side_rows("linear")


def quadratic(data):
    """Quadratic networks with side rows

    The same networks again, with a diagonal Hessian.
    """
    return side_rows("quadratic")


def power_flow(data):
    """DC optimal power flow

    Cases of the IEEE PES Power Grid Library. Every solver gets the model with loop rows.
    """
    for name in "case118_ieee", "case300_ieee", "case1354_pegase", "case2000_goc":
        problem = DCOptimalPowerFlow(
            read_matpower(need(data, "matpower") / f"pglib_opf_{name}.m")
        ).problem
        yield compare(name, problem, linear_peers(problem))


def min_cost_flow(data):
    """Minimum-cost flow

    No side rows, against LEMON's network simplex (through pylmcf), on random and DIMACS networks.
    """
    problems = {"random": random_network(18_000, 3000, 0, "linear")}
    problems["random, larger"] = random_network(200_000, 20_000, 0, "linear")
    for name in "Network1.dmx", "netgen_4.min", "road_flow_01_DC_a.min":
        if data is not None and (data / "dimacs").is_dir():
            problems[name] = read_dimacs(data / "dimacs" / name)
    for name, problem in problems.items():
        yield compare(name, problem, {"LEMON": measure(runners.lemon, problem, LIMIT)})


def traffic(data):
    """Traffic equilibrium

    Networks of the Transportation Networks for Research collection, to a relative gap of 1e-6 or
    less, against AequilibraE's biconjugate Frank-Wolfe. The violation column is that gap.
    """
    for name in "SiouxFalls", "Anaheim", "Barcelona":
        case = instances.traffic_case(need(data, "tntp"), name)
        model = TrafficEquilibrium(case)
        yield {
            "case": name,
            "arcs": model.problem.network.n_arcs,
            "nnclib": measure(runners.ours_on_traffic, model, 2 * LIMIT, gap=1e-6),
            "AequilibraE": measure(runners.aequilibrae, case, 2 * LIMIT, gap=1e-6),
        }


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
            "case": name,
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

    yield from map(row, ("B48", "M48", "W168"))


def variants(data):
    """The paper's variants

    Seconds for each choice of options. The defaults are the barrier crash, truncated Newton, LU
    and the augmented Lagrangian.
    """
    for variant, options in instances.VARIANTS.items():
        row = {"variant": variant}
        for name, make in (
            instances.VARIANT_CASES | {"M48": lambda: instances.hydrothermal("M48")}
        ).items():
            timing = measure(runners.ours, make(), LIMIT / 3, **options)
            row[name] = f"{timing.seconds:.3f}" + ("" if timing.solved else " (not solved)")
        yield row


def growth(data):
    """Growth with the horizon

    X168's system over other horizons, each in a new process: the best of five solves, and the
    peak resident memory, with what Python and its libraries hold beforehand.
    """
    for hours in 17, 24, 168, 240:
        yield {"hours": hours, **measure_alone(5, instances.hydrothermal, "X168", hours)}


def million(data):
    """A million arcs

    One solve each, measured in the same way, with the memory for building the model included.
    """
    random = measure_alone(1, random_network, 1_000_000, 50_000, 0, "linear")
    yield {"case": "minimum-cost flow on 50,000 nodes", **random}
    if data is not None and (data / "tntp").is_dir():
        traffic = measure_alone(1, instances.traffic_copies, data / "tntp", "Barcelona", 5)
        yield {"case": "traffic in five copies of Barcelona", **traffic}


def start_up(data):
    """Starting up

    Whole commands. The first run has an empty cache; the others are medians of five, in turn.
    """
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}

        def run(*arguments):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments], env=environment, capture_output=True, check=True
            )
            return time.perf_counter() - began

        solve = "-m", "nnclib", "solve", str(Path(folder) / "cascade")
        run("-m", "nnclib", "example", "cascade", solve[-1])
        first = run(*solve)
        pairs = [(run(*solve), run("-c", "import numba, scipy.optimize")) for _ in range(5)]
    later, imports = map(statistics.median, zip(*pairs, strict=True))
    yield {"command": "`nnclib solve` on the cascade, first run", "seconds": f"{first:.0f}"}
    yield {"command": "the same, later", "seconds": f"{later:.2f}"}
    yield {"command": '`python -c "import numba, scipy.optimize"`', "seconds": f"{imports:.2f}"}


SECTIONS = (
    hydrothermal,
    warm,
    nl_file,
    real_day,
    iterations,
    table_one,
    linear,
    quadratic,
    power_flow,
    min_cost_flow,
    traffic,
    basis_solves,
    variants,
    growth,
    million,
    start_up,
)
