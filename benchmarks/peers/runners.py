"""One function for each solver. It builds the solver's model, and returns the call to be timed.

That call returns another, which judges the result off the clock and gives an ``Answer``. Peers
are imported only in the child process that runs them.
"""

import logging
import os
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import nnclib
from nnclib.models.hydrothermal import HydrothermalModel


@dataclass
class Answer:
    objective: float
    solved: bool
    major: int = 0
    minor: int = 0
    barrier: int = 0
    violation: float = 0.0  # over the largest supply, or the relative gap of a traffic flow


def answer(problem, x, solved, **counts):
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
    return Answer(problem.objective.fun(x), solved, violation=violation, **counts)


def ours(problem, limit, earlier=None, **options):
    if earlier is not None:
        options["warm_start"] = nnclib.solve(earlier)

    def solve():
        result = nnclib.solve(problem, time_limit=limit, **options)
        counts = {
            kind: getattr(result, f"{kind}_iterations") for kind in ("major", "minor", "barrier")
        }
        return lambda: answer(problem, result.x, result.success, **counts)

    return solve


def linear_rows(problem):
    """The balances and the linear side rows, with their bounds."""
    network, side = (
        problem.network,
        [c for c in problem.constraints if isinstance(c, LinearConstraint)],
    )
    lower, upper = (
        np.concatenate([network.supply, *(getattr(c, end) for c in side)]) for end in ("lb", "ub")
    )
    return sp.vstack([network.incidence(), *(c.A for c in side)], format="csc"), lower, upper


def symbolic(problem):
    """The same model for CasADi, which gives its solvers exact, compiled derivatives."""
    import casadi

    def times(matrix, vector):
        return casadi.mtimes(casadi.DM(sp.csc_matrix(matrix)), vector)

    x, objective = casadi.SX.sym("x", problem.network.n_arcs), problem.objective
    if isinstance(objective, nnclib.Quadratic):
        fun = casadi.dot(objective.cost + times(objective.hessian, x) / 2, x)
    else:
        quartic = objective.fun.__self__
        fun = casadi.dot(quartic.cost, x) + casadi.dot(quartic.weight, x**4)
    matrix, lower, upper = linear_rows(problem)
    rows = [times(matrix, x)]
    for each in problem.constraints:
        if not isinstance(each, LinearConstraint):
            plants = each.fun.__self__  # the hydrothermal model's generation rows
            production, cells = plants._production, len(plants._row)
            q, v, s = casadi.vertsplit(plants._offset.ravel() + times(plants._gather, x), cells)
            values = []
            for k, at in enumerate((q, q, v, v, q + production.feels_spill * 1.0 * s)):
                values.append(0)
                for term in production._terms[0][::-1, k]:
                    values[-1] = values[-1] * at + term
            a, b, c, forebay, tailrace = values
            power = a * (forebay - tailrace) + b + c + production._m * q * v
            gather = sp.csr_array((np.ones(cells), (plants._row, np.arange(cells))))
            rows.append(times(gather, power) - x[plants._outputs.tolist()])
            lower, upper = (np.append(bound, np.zeros(gather.shape[0])) for bound in (lower, upper))
    bounds = {
        "lbx": problem.network.lower,
        "ubx": problem.network.upper,
        "lbg": lower,
        "ubg": upper,
    }
    return {"x": x, "f": fun, "g": casadi.densify(casadi.vertcat(*rows))}, bounds


def through_casadi(problem, plugin, settings, start=None):
    import casadi

    model, bounds = symbolic(problem)
    solver = casadi.nlpsol("peer", plugin, model, {plugin: settings, "print_time": False})
    start = start or {"x0": np.clip(0, bounds["lbx"], bounds["ubx"])}

    def solve():
        solve.found = found = solver(**bounds, **start)
        stats = solver.stats()
        return lambda: answer(
            problem, found["x"].full(), stats["success"], major=stats.get("iter_count", 0)
        )

    return solve


def ipopt(problem, limit, earlier=None, strategy="monotone"):
    settings = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-6,
        "mu_strategy": strategy,
        "max_iter": 100_000,
    }
    settings["max_wall_time"] = float(limit)
    if earlier is None:
        return through_casadi(problem, "ipopt", settings)
    (first := through_casadi(earlier, "ipopt", settings))()
    settings |= {"warm_start_init_point": "yes", "mu_init": 1e-4}
    settings |= {"warm_start_bound_push": 1e-6, "warm_start_mult_bound_push": 1e-6}
    start = {f"{name}0": first.found[name] for name in ("x", "lam_x", "lam_g")}
    return through_casadi(problem, "ipopt", settings, start)


def ipopt_on_brazil(subject, limit):
    from tests.models import brazil, brazil_ipopt

    solve = brazil_ipopt.prepare(*subject, limit)
    supply = np.abs(HydrothermalModel(brazil.case(*subject)).problem.network.supply).max()

    def timed():
        stats, found = solve()
        violation = np.abs(found["g"].full()).max() / supply
        return lambda: Answer(float(found["f"]), stats["success"], violation=violation)

    return timed


def uno(problem, limit):
    settings = {"preset": "filtersqp", "logger": "SILENT", "time_limit": float(limit)}
    return through_casadi(
        problem, "uno", settings | {"primal_tolerance": 1e-6, "dual_tolerance": 1e-6}
    )


def highs(problem, limit, method="choose"):
    import highspy

    (matrix, lower, upper), model = linear_rows(problem), highspy.HighsModel()
    lp, hessian = model.lp_, problem.objective.hessian
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = (
        problem.objective.cost,
        problem.network.lower,
        problem.network.upper,
    )
    lp.row_lower_, lp.row_upper_ = lower, upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
        matrix.indptr,
        matrix.indices,
        matrix.data,
    )
    if hessian is not None:
        triangle, into = sp.tril(hessian, format="csc"), model.hessian_
        into.dim_, into.start_, into.index_, into.value_ = (
            lp.num_col_,
            triangle.indptr,
            triangle.indices,
            triangle.data,
        )

    def solve():
        solver = highspy.Highs()
        for name, value in {
            "output_flag": False,
            "time_limit": float(limit),
            "threads": 1,
            "solver": method,
        }.items():
            solver.setOptionValue(name, value)
        solver.passModel(model)
        solver.run()
        solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return lambda: answer(problem, solver.getSolution().col_value, solved)

    return solve


def piqp(problem, limit):
    import piqp

    matrix, lower, upper = linear_rows(problem)
    network, equal, hessian = problem.network, lower == upper, problem.objective.hessian
    hessian = sp.csc_matrix((network.n_arcs,) * 2 if hessian is None else hessian)
    equations, others = (sp.csc_matrix(matrix.tocsr()[rows]) for rows in (equal, ~equal))
    data = (
        hessian,
        problem.objective.cost,
        equations,
        lower[equal],
        others,
        lower[~equal],
        upper[~equal],
    )

    def solve():
        solver = piqp.SparseSolver()
        solver.setup(*data, network.lower.copy(), network.upper.copy())
        solved = solver.solve() == piqp.PIQP_SOLVED
        return lambda: answer(problem, solver.result.x, solved)

    return solve


def lemon(problem, limit):
    import pylmcf

    network = problem.network
    order = np.lexsort((network.head, network.tail))
    tail, head, upper, cost = (
        each[order].astype(np.int64)
        for each in (network.tail, network.head, network.upper, problem.objective.cost)
    )

    def solve():
        graph = pylmcf.Graph(network.n_nodes, tail, head)
        graph.set_node_supply(network.supply.astype(np.int64))
        graph.set_edge_capacities(upper)
        graph.set_edge_costs(cost)
        graph.solve()
        return lambda: answer(problem, graph.result()[np.argsort(order)], True)

    return solve


def ours_on_traffic(model, limit, gap):
    def solve():
        result = nnclib.solve(model.problem, time_limit=limit, tol=gap)
        return lambda: Answer(
            result.fun, result.success, violation=model.solution(result).relative_gap
        )

    return solve


def aequilibrae(case, limit, gap):
    """Biconjugate Frank-Wolfe, on one core."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    logging.disable(logging.ERROR)
    zones, links = (
        np.arange(1, max(case.origin.max(), case.destination.max()) + 1),
        np.arange(1, len(case.tail) + 1),
    )
    power = np.where(case.b == 0, 1.0, case.power)
    columns = {"capacity": case.capacity, "time": case.free_flow_time, "b": case.b, "power": power}
    graph = Graph()
    # Given Barcelona's two links into a dead end, it sends 828 trips the wrong way along one.
    leads_on = np.isin(case.head, case.tail) | np.isin(case.head, zones)
    graph.network = pd.DataFrame(
        {"link_id": links, "a_node": case.tail, "b_node": case.head, "direction": 1, **columns}
    )[leads_on].reset_index(drop=True)
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(case.first_thru_node > 1))
    demand = AequilibraeMatrix()
    demand.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    demand.index[:], demand.matrices[:] = zones, 0.0
    demand.matrices[case.origin - 1, case.destination - 1, 0] = case.trips * (
        case.origin != case.destination
    )
    demand.computational_view(["trips"])

    def solve():
        assignment = TrafficAssignment()
        assignment.set_classes([TrafficClass("cars", graph, demand)])
        assignment.set_vdf("BPR")
        assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("time")
        assignment.set_algorithm("bfw")
        assignment.set_cores(1)
        assignment.max_iter, assignment.rgap_target = 100_000, gap
        assignment.execute()

        def judge():
            flow = assignment.results()["PCE_tot"].reindex(links).fillna(0.0).to_numpy()
            delay = case.b * (flow / case.capacity) ** power / (power + 1)
            reached = assignment.assignment.rgap
            return Answer(
                case.free_flow_time @ (flow * (1 + delay)), reached <= gap, violation=reached
            )

        return judge

    return solve
