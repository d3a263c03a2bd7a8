"""The forms in which peers get a problem: matrices, or expressions for CasADi."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint
from scipy.sparse.csgraph import connected_components

import nnclib
from benchmarks.instances import Weymouth
from nnclib.models._power_case import BUS_TYPE, REFERENCE, VA
from nnclib.network import OUTSIDE


def independent_balances(network):
    """All nodes but one in each part that has no arc to the outside, where the rows sum to zero."""
    ends = network.tail - OUTSIDE, network.head - OUTSIDE
    graph = sp.coo_array((np.ones(network.n_arcs), ends), (network.n_nodes + 1,) * 2)
    _, part = connected_components(graph, directed=False)
    firsts = np.unique(part, return_index=True)[1]
    return np.setdiff1d(np.arange(network.n_nodes), firsts + OUTSIDE)


def linear_rows(problem, side=None):
    """The balances and the linear side rows, with their bounds."""
    network, nodes = problem.network, independent_balances(problem.network)
    if side is None:
        side = [each for each in problem.constraints if isinstance(each, LinearConstraint)]
    lower, upper = (
        np.concatenate([network.supply[nodes], *(getattr(each, end) for each in side)])
        for end in ("lb", "ub")
    )
    blocks = [sp.csr_array(network.incidence())[nodes], *(each.A for each in side)]
    return sp.vstack(blocks, format="csr"), lower, upper


@dataclass
class Program:
    """A quadratic program in ``y``, whose flows are ``to_arcs @ y + offset``."""

    cost: np.ndarray
    hessian: sp.csc_matrix
    matrix: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    to_arcs: sp.csr_array
    offset: np.ndarray

    def flows(self, y):
        return self.to_arcs @ np.asarray(y) + self.offset


def _program(problem, rows, to_arcs, offset, lower, upper):
    """Substitute for the arcs in the objective and in ``rows``, and drop fixed variables.

    Columns of ``rows`` beyond the arcs belong to the last of the new variables.
    """
    (matrix, row_lower, row_upper), n_arcs = rows, problem.network.n_arcs
    n_extra = matrix.shape[1] - n_arcs
    extra = sp.eye_array(n_extra, len(lower), k=len(lower) - n_extra)
    whole, is_free = sp.vstack([to_arcs, extra], format="csc"), lower < upper
    shift = np.append(offset, np.zeros(n_extra)) + whole @ np.where(is_free, 0.0, lower)
    whole = sp.csr_array(whole[:, is_free])
    to_arcs, offset, hessian = whole[:n_arcs], shift[:n_arcs], problem.objective.hessian
    hessian = sp.csr_array((n_arcs, n_arcs) if hessian is None else hessian)
    return Program(
        to_arcs.T @ (problem.objective.cost + hessian @ offset),
        sp.csc_matrix(to_arcs.T @ hessian @ to_arcs),
        sp.csr_array(matrix @ whole),
        row_lower - matrix @ shift,
        row_upper - matrix @ shift,
        lower[is_free],
        upper[is_free],
        to_arcs,
        offset,
    )


def as_given(problem):
    """nnclib's own variables and rows."""
    network, n = problem.network, problem.network.n_arcs
    rows = linear_rows(problem)
    return _program(problem, rows, sp.eye_array(n), np.zeros(n), network.lower, network.upper)


def with_angles(model, keep_flows):
    """A DC power flow with bus angles for loops, and the branch flows kept or substituted."""
    case, problem, network = model.case, model.problem, model.problem.network
    branches, buses = case.branch_in_service, case.bus[case.bus_in_service]
    arcs, n = np.arange(*model._starts[1:]), network.n_arcs
    # Angles are in radians times the base, so that reactance * MW = drop - shift.
    drop = sp.csr_array(sp.csc_array(network.incidence())[:, arcs].T)
    reactance, shift = case.reactance[branches], case.base_mva * case.shift[branches]
    is_reference, given = buses[:, BUS_TYPE] == REFERENCE, case.base_mva * np.radians(buses[:, VA])
    least, most = (np.where(is_reference, given, end) for end in (-np.inf, np.inf))
    matrix, row_lower, row_upper = linear_rows(problem, problem.constraints[1:])
    identity = sp.eye_array(n, format="csr")
    is_kept = keep_flows | (reactance == 0)
    kept, gone = np.setdiff1d(np.arange(n), arcs[~is_kept]), arcs[~is_kept]
    to_gone = identity[gone].T @ sp.diags_array(1 / reactance[~is_kept])
    limited = gone[np.isfinite(network.lower[gone]) | np.isfinite(network.upper[gone])]
    law = sp.diags_array(-reactance[is_kept]) @ identity[arcs[is_kept]]
    blocks = [[matrix, None], [law, drop[is_kept]], [identity[limited], None]]
    rows = (
        sp.block_array(blocks, format="csr"),
        np.r_[row_lower, shift[is_kept], network.lower[limited]],
        np.r_[row_upper, shift[is_kept], network.upper[limited]],
    )
    to_arcs = sp.hstack([identity[kept].T, to_gone @ drop[~is_kept]])
    bounds = np.r_[network.lower[kept], least], np.r_[network.upper[kept], most]
    return _program(problem, rows, to_arcs, -(to_gone @ shift[~is_kept]), *bounds)


def _times(matrix, vector):
    import casadi

    return casadi.mtimes(casadi.DM(sp.csc_matrix(matrix)), vector)


def _plant_rows(plants, x):
    """The hydrothermal model's power rows, for plants that have polynomials and no tables."""
    import casadi

    formula, record, cells = plants._formula, plants._record, len(plants._row)
    q, v, s = casadi.vertsplit(plants._offset.ravel() + _times(plants._gather, x), cells)
    outflow, crest = q + formula.r[record] * s, formula.crest[record]
    for cell in np.flatnonzero(np.isfinite(crest)).tolist():
        outflow[cell] = casadi.fmin(outflow[cell], crest[cell])
    power = formula.symbolic(record, q, v, outflow)
    gather = sp.csr_array((np.ones(cells), (plants._row, np.arange(cells))))
    return _times(gather, power) - x[plants._outputs.tolist()]


def _pipe_rows(law, x):
    import casadi

    flow = x[: len(law.resistance)]
    return _times(law.drop, x) - law.resistance * flow * casadi.fabs(flow)


def _cost(objective, x):
    import casadi

    if not isinstance(objective, nnclib.Quadratic):
        quartic = objective.fun.__self__
        return casadi.dot(quartic.cost, x) + casadi.dot(quartic.weight, x**4)
    if objective.hessian is None:
        return casadi.dot(objective.cost, x)
    return casadi.dot(objective.cost + _times(objective.hessian, x) / 2, x)


def symbolic(problem):
    """The same model for CasADi, which gives its solvers exact sparse derivatives."""
    import casadi

    x = casadi.SX.sym("x", problem.network.n_arcs)
    matrix, lower, upper = linear_rows(problem)
    rows = [_times(matrix, x)]
    for each in problem.constraints:
        if not isinstance(each, LinearConstraint):
            owner = each.fun.__self__
            rows.append((_pipe_rows if isinstance(owner, Weymouth) else _plant_rows)(owner, x))
            lower = np.append(lower, np.broadcast_to(each.lb, rows[-1].numel()))
            upper = np.append(upper, np.broadcast_to(each.ub, rows[-1].numel()))
    network = problem.network
    bounds = {"lbx": network.lower, "ubx": network.upper, "lbg": lower, "ubg": upper}
    return {
        "x": x,
        "f": _cost(problem.objective, x),
        "g": casadi.densify(casadi.vertcat(*rows)),
    }, bounds


def symbolic_grid(grid, keep_flows):
    """An AC grid for CasADi with its flows kept or substituted, and all the arcs in those terms."""
    import casadi

    problem, first = grid.problem, 0 if keep_flows else grid.n_flows
    network = problem.network
    y = casadi.SX.sym("y", network.n_arcs - first)
    flows = grid.flows(y, casadi.vcat, casadi.cos, casadi.sin)
    x = y if keep_flows else casadi.vertcat(flows, y)
    (matrix, lower, upper), most = linear_rows(problem), problem.constraints[-1].ub
    rows = [_times(matrix, x), grid.loading(x)] + [flows - x[: grid.n_flows]] * keep_flows
    met = np.zeros(grid.n_flows - first)
    bounds = {"lbx": network.lower[first:], "ubx": network.upper[first:]}
    bounds |= {"lbg": np.r_[lower, most - np.inf, met], "ubg": np.r_[upper, most, met]}
    model = {"x": y, "f": _cost(problem.objective, x), "g": casadi.densify(casadi.vcat(rows))}
    return model, bounds, casadi.Function("arcs", [y], [x])
