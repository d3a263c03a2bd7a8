"""The network crash: primal network simplex on the spanning tree alone."""

from collections.abc import Callable

import numpy as np

from nnclib.network import NetworkSimplex
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._qp.program import ActiveSetQP

# The crash only saves time, so it ends after this many pivots for each variable.
PIVOTS_PER_VARIABLE = 100
# A variable is defined by an equation only if its scaled entry there is above this.
DEFINING_ENTRY = 1e-3


def network_crash(qp: ActiveSetQP, poll: Callable[[], None], point: Point) -> None:
    """Find a cheapest flow for the costs at the start, and put lone columns in the basis."""
    workspace, basis, functions = qp.workspace, qp.workspace.basis, qp.functions
    basis.refactor()
    n_arcs, columns = basis.n_arcs, basis.columns
    cost = np.nan_to_num(point.gradient, nan=0.0, posinf=0.0, neginf=0.0)
    # A plain variable that appears in one equation alone is defined by it. It can be basic
    # there, and its cost then falls on the arcs of that equation.
    is_plain = basis.tree.tail[:n_arcs] == basis.tree.head[:n_arcs]
    is_lone = is_plain & (np.diff(columns.start[: n_arcs + 1]) == 1)
    lone = np.flatnonzero(is_lone & (workspace.lower < workspace.upper)[:n_arcs])
    row, entry = columns.index[columns.start[lone]], columns.value[columns.start[lone]]
    defines = (functions.lower == functions.upper)[row] & (np.abs(entry) > DEFINING_ENTRY)
    row, first = np.unique(row[defines], return_index=True)
    lone, entry = lone[defines][first], entry[defines][first]
    prices = np.zeros(len(workspace.rhs))
    prices[basis.n_nodes + row] = cost[lone] / entry
    workspace.set_gradient(cost)
    basis.reduce_costs(workspace.gradient, prices, workspace.reduced)
    cost = np.where(is_plain, 0.0, workspace.reduced[:n_arcs])
    if functions.quadratic is None or functions.objective_hessian(point.x) or functions.nonlinear:
        # These slopes hold only near the start, so they must not draw flow far from it.
        can_fall = (workspace.x > workspace.lower)[:n_arcs]
        cost = np.where(can_fall, 0.0, np.maximum(cost, 0.0))
    workspace.compute_basic_values()
    arcs = (each[:n_arcs] for each in (workspace.lower, workspace.upper, workspace.x))
    supply, most_pivots = workspace.rhs[: basis.n_nodes], PIVOTS_PER_VARIABLE * basis.n_variables
    simplex = NetworkSimplex(basis.tree, cost, *arcs, supply=supply, n_arcs=n_arcs)
    try:
        while not (simplex.run() or simplex.has_ray) and simplex.pivots < most_pivots:
            poll()
    finally:
        workspace.x[basis.tree.n_arcs :] = simplex.imbalance
        qp.tally.count_iterations(simplex.pivots)
    if len(lone):
        basic = np.concatenate([basis.tree.arc, lone])
        basis.install(basic, np.ones(len(basic)), 0.0)
