"""One function for each solver. It builds the solver's model, and returns the call to be timed.

That call returns another, which judges the result off the clock and gives an ``Answer``. Peers
are imported only in the child process that runs them.
"""

import logging
import os

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import nnclib
from benchmarks.peers import forms
from benchmarks.peers.timing import RUNS, Answer

TOLERANCE = 1e-6
IPOPT = {"print_level": 0, "sb": "yes", "tol": TOLERANCE, "max_iter": 100_000}
NO_TIME = 1e-9  # AequilibraE refuses a link whose free-flow time is zero


def fresh(build):
    """A new object for each run, all built off the clock, so that no run starts warm."""
    return iter([build() for _ in range(RUNS)])


def answer(problem, x, status, **counts):
    """Judge every solver's point by the same functions."""
    network, x = problem.network, np.ravel(x)
    errors = [
        network.incidence() @ x - network.supply,
        x - np.clip(x, network.lower, network.upper),
    ]
    for each in problem.constraints:
        activity = each.A @ x if isinstance(each, LinearConstraint) else each.fun(x)
        errors.append(activity - np.clip(activity, each.lb, each.ub))
    violation = np.abs(np.concatenate(errors)).max() / np.abs(network.supply).max()
    return Answer(problem.objective.fun(x), str(status), violation=violation, **counts)


def ours(problem, limit, earlier=None, **options):
    if earlier is not None:
        options["warm_start"] = nnclib.solve(earlier)

    def solve():
        result = nnclib.solve(problem, time_limit=limit, **options)
        counts = {
            kind: getattr(result, f"{kind}_iterations") for kind in ("major", "minor", "barrier")
        }
        return lambda: answer(problem, result.x, result.status, **counts)

    return solve


def at_zero(network):
    return np.clip(0, network.lower, network.upper)


def mid_range(network):
    """The middle of each range that has one."""
    is_ranged, x = np.isfinite(network.upper - network.lower), at_zero(network)
    x[is_ranged] = (network.lower[is_ranged] + network.upper[is_ranged]) / 2
    return x


def half_load(model):
    """A hydrothermal start: plants at half load, lakes as they begin, and all else at its least."""
    network, parts = model.problem.network, model._parts
    x, arcs = at_zero(network), [parts.water.discharge, parts.hydro.arcs]
    arcs = np.concatenate([each[each >= 0] for each in arcs])
    x[arcs] = mid_range(network)[arcs]
    return x


def casadi_status(stats):
    if "WallTime" in (word := stats["return_status"]):
        return "time_limit"
    return "optimal" if stats["success"] else word


def through_casadi(problem, plugin, settings, start, form=None):
    """``form`` is a model, its bounds, and a function that gives the arcs from its variables."""
    import casadi

    model, bounds, arcs = form or (*forms.symbolic(problem), casadi.DM)
    solver = casadi.nlpsol("peer", plugin, model, {plugin: settings, "print_time": False})
    given = {name: casadi.DM(each) for name, each in (bounds | start).items()}

    def solve():
        solve.found = found = solver(**given)
        stats = solver.stats()
        return lambda: answer(
            problem, arcs(found["x"]).full(), casadi_status(stats), major=stats.get("iter_count", 0)
        )

    return solve


def ipopt(problem, limit, start=mid_range, earlier=None, **settings):
    """``start`` gives the first point from the network. ``earlier`` is solved for a warm start."""
    settings |= IPOPT
    if all(isinstance(each, LinearConstraint) for each in problem.constraints):
        settings |= {"jac_c_constant": "yes", "jac_d_constant": "yes"}
    guess = {"x0": start(problem.network)}
    if earlier is not None:
        (first := through_casadi(earlier, "ipopt", settings, guess))()
        settings |= {"warm_start_init_point": "yes", "mu_init": 1e-4}
        settings |= {"warm_start_bound_push": 1e-6, "warm_start_mult_bound_push": 1e-6}
        guess = {f"{name}0": first.found[name] for name in ("x", "lam_x", "lam_g")}
    return through_casadi(problem, "ipopt", settings | {"max_wall_time": float(limit)}, guess)


def ipopt_on_grid(grid, limit, keep_flows, **settings):
    form = forms.symbolic_grid(grid, keep_flows)
    guess = {"x0": grid.flat_start()[-form[0]["x"].numel() :]}
    settings |= IPOPT | {"max_wall_time": float(limit)}
    return through_casadi(grid.problem, "ipopt", settings, guess, form)


def uno(problem, limit):
    settings = {"preset": "filtersqp", "logger": "SILENT", "time_limit": float(limit)}
    settings |= {"primal_tolerance": TOLERANCE, "dual_tolerance": TOLERANCE}
    return through_casadi(problem, "uno", settings, {"x0": mid_range(problem.network)})


def highs(problem, limit, form=forms.as_given, method="choose"):
    import highspy

    program, model = form(problem), highspy.HighsModel()
    lp, matrix = model.lp_, program.matrix.tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = program.cost, program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    parts = [(lp.a_matrix_, matrix)]
    if program.hessian.count_nonzero():
        model.hessian_.dim_ = lp.num_col_
        parts.append((model.hessian_, sp.tril(program.hessian, format="csc")))
    for into, source in parts:
        into.start_, into.index_, into.value_ = source.indptr, source.indices, source.data
    options = {"output_flag": False, "time_limit": float(limit), "threads": 1, "solver": method}

    def load():
        solver = highspy.Highs()
        for name, value in options.items():
            solver.setOptionValue(name, value)
        solver.passModel(model)
        return solver

    solvers = fresh(load)

    def solve():
        (solver := next(solvers)).run()

        def judge():
            status = solver.modelStatusToString(solver.getModelStatus()).lower()
            status = status.replace("time limit reached", "time_limit")
            return answer(problem, program.flows(solver.getSolution().col_value), status)

        return judge

    return solve


def piqp(problem, limit, form=forms.as_given, kkt="sparse_ldlt", **settings):
    """Its set-up scales, orders and analyses the matrix, as a solve of nnclib does, so is timed."""
    import piqp

    program = form(problem)
    lower, upper = program.row_lower, program.row_upper
    equations, others = (sp.csc_matrix(program.matrix[r]) for r in (lower == upper, lower < upper))
    rows = equations, lower[lower == upper], others, lower[lower < upper], upper[lower < upper]
    settings["kkt_solver"] = getattr(piqp.KKTSolver, kkt)
    for name in "abs", "rel", "duality_gap_abs", "duality_gap_rel":
        settings.setdefault(f"eps_{name}", TOLERANCE)
    words = {piqp.PIQP_SOLVED: "optimal", piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible"}

    def solve():
        solver = piqp.SparseSolver()
        for name, value in settings.items():
            setattr(solver.settings, name, value)
        solver.setup(program.hessian, program.cost, *rows, program.lower, program.upper)
        status = solver.solve()
        return lambda: answer(
            problem,
            program.flows(solver.result.x),
            words.get(status, status.name),
            barrier=solver.result.info.iter,
        )

    return solve


def lemon(problem, limit):
    import pylmcf

    network = problem.network
    order = np.lexsort((network.head, network.tail))
    tail, head, upper, cost = (
        each[order].astype(np.int64)
        for each in (network.tail, network.head, network.upper, problem.objective.cost)
    )

    def build():
        graph = pylmcf.Graph(network.n_nodes, tail, head)
        graph.set_node_supply(network.supply.astype(np.int64))
        graph.set_edge_capacities(upper)
        graph.set_edge_costs(cost)
        return graph

    graphs = fresh(build)

    def solve():
        (graph := next(graphs)).solve()
        return lambda: answer(problem, graph.result()[np.argsort(order)], "optimal")

    return solve


def ours_on_traffic(model, limit, gap):
    def solve():
        result = nnclib.solve(model.problem, time_limit=limit, tol=gap)
        return lambda: Answer(
            result.fun, str(result.status), violation=model.solution(result).relative_gap
        )

    return solve


def aequilibrae(case, limit, gap, conjugacy):
    """Biconjugate Frank-Wolfe, on one core."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.routing import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.vdf import bpr

    logging.disable(logging.ERROR)
    zones, links = (
        np.arange(1, max(case.origin.max(), case.destination.max()) + 1),
        np.arange(1, len(case.tail) + 1),
    )
    power = np.where(case.b == 0, 1.0, case.power)
    times = np.maximum(case.free_flow_time, NO_TIME)
    columns = {"capacity": case.capacity, "time": times, "b": case.b, "power": power}
    # Given Barcelona's two links into a dead end, it sends 828 trips the wrong way along one.
    leads_on = np.isin(case.head, case.tail) | np.isin(case.head, zones)
    ends = {"link_id": links, "a_node": case.tail, "b_node": case.head, "direction": 1}
    table = pd.DataFrame({**ends, "modes": "c", **columns})[leads_on].reset_index(drop=True)
    network, demand = Network(table, centroids=zones), AequilibraeMatrix(zones)
    trips = np.zeros((len(zones), len(zones)))
    trips[case.origin - 1, case.destination - 1] = case.trips * (case.origin != case.destination)
    demand["trips"] = trips

    def build():
        options = {"block_centroid_flows": bool(case.first_thru_node > 1)}
        return TrafficAssignment(
            network=network,
            classes=[TrafficClass(mode="c", cost="time", demand=demand, graph_options=options)],
            time_field="time",
            capacity_field="capacity",
            vdf=bpr,
            name_mapping={"alpha": "b", "beta": "power"},
            algorithm="bfw",
        )

    assignments = fresh(build)

    def solve():
        (assignment := next(assignments)).execute(
            max_iterations=100_000, rgap=gap, cores=1, elementwise_cores=1, bfw_conjugacy=conjugacy
        )

        def judge():
            flow = assignment.results()["PCE_tot"].reindex(links).fillna(0.0).to_numpy()
            delay = case.b * (flow / case.capacity) ** power / (power + 1)
            reached = assignment.assignment.rgap
            status = "optimal" if reached <= gap else "iteration_limit"
            return Answer(case.free_flow_time @ (flow * (1 + delay)), status, violation=reached)

        return judge

    return solve
