"""The ways to a first point and basis: a warm start, the network simplex, or the barrier."""

from contextlib import suppress

import numpy as np

from nnclib._checks import Floats
from nnclib.solvers._evaluation.differences import TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._options import Crash, Direction
from nnclib.solvers._qp.conditioning import recondition
from nnclib.solvers._run import Run
from nnclib.solvers._start.barrier import BarrierCrash
from nnclib.solvers._start.network import NetworkSimplex

# Below this many variables pivoting is as fast as the barrier, and stays nearer the start.
FEW_VARIABLES = 150
# An x0 this nearly feasible is a choice of local optimum, which the barrier would leave.
CHOSEN = 1e-4
# A warm start this infeasible would take more pivots than the barrier takes time.
STALE = 0.2


def crash(run: Run) -> Floats:
    """Give the workspace its first point and basis. Returns estimates of the rows' prices."""
    workspace, start = run.workspace, run.start
    if not (_suits_barrier(run) and _barrier_crash(run)):
        point = _linearize_inside(run)
        if start.x is None:
            _network_crash(run, point)
        else:
            _adopt_start(run)
            _stop_if_still_optimal(run)
    return np.zeros(workspace.basis.n_rows) if start.prices is None else start.prices


def _adopt_start(run: Run) -> None:
    """Take the user's basis, or make one of the variables that are farthest from their bounds."""
    workspace, basic = run.workspace, run.start.basic
    if basic is None:
        workspace.choose_basis(workspace.room()[: run.kkt.n_variables])
    else:
        workspace.basis.install(basic, np.ones(len(basic)), 0.0)
    recondition(workspace, with_nonbasics=True)


def _stop_if_still_optimal(run: Run) -> None:
    """Judge an earlier optimum by its own prices, as a degenerate basis may give others."""
    start, functions, tol = run.start, run.functions, run.options.tol
    is_exact = functions.quadratic is not None and not functions.nonlinear  # so tol is too loose
    if is_exact or start.node_prices is None or start.prices is None:
        return
    if run.start_residuals[0] > tol:
        return
    prices = np.concatenate([start.node_prices, start.prices / run.workspace.row_scale])
    found = run.assess(functions.start, prices)
    if max(found.linear_residual, found.dual_residual) <= tol < found.nonlinear_residual:
        run.floors_rows_from = 0
        found = run.assess(functions.start, prices)
    if found.error <= tol:
        run.record("crash", found)
        run.finish()


def _linearize_inside(run: Run) -> Point:
    """Linearise at the start or, if the side rows have no value there, further inside."""
    functions, workspace = run.functions, run.workspace
    point = functions.start
    for margin in (1e-4, 1e-2, 0.1, 0.5, 1.0, 10.0, None) if functions.nonlinear else ():
        if np.isfinite(point.activity).all() and np.isfinite(point.jacobian.value).all():
            break
        if margin is None:
            raise ValueError(run.describe_undefined(functions.start))
        point = functions.at(functions.domain.inset(functions.start.x, margin))
    workspace.linearize(functions, point)
    workspace.x[: len(point.x)] = point.x
    workspace.x[workspace.slacks] = point.activity * workspace.row_scale
    run.linearized_at = point
    return point


def _network_crash(run: Run, point: Point) -> None:
    """Find a cheapest flow for the costs at the start, and put lone columns in the basis."""
    workspace, basis, functions = run.workspace, run.workspace.basis, run.functions
    basis.refactor()
    n_arcs, columns = basis.n_arcs, basis.columns
    cost = np.nan_to_num(point.gradient, nan=0.0, posinf=0.0, neginf=0.0)
    # A plain variable that appears in one equation alone is defined by it. It can be basic
    # there, and its cost then falls on the arcs of that equation.
    is_plain = basis.tree.tail[:n_arcs] == basis.tree.head[:n_arcs]
    is_lone = is_plain & (np.diff(columns.start[: n_arcs + 1]) == 1)
    lone = np.flatnonzero(is_lone & (workspace.lower < workspace.upper)[:n_arcs])
    row, entry = columns.index[columns.start[lone]], columns.value[columns.start[lone]]
    defines = (functions.lower == functions.upper)[row] & (np.abs(entry) > 1e-3)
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
    simplex = NetworkSimplex(workspace, cost)
    try:
        while not simplex.run() and simplex.pivots < 100 * len(workspace.x):
            run.monitor.poll()
    finally:
        run.tally._bind(steps=simplex.pivots)
    if len(lone):
        basic = np.concatenate([basis.tree.arc, lone])
        basis.install(basic, np.ones(len(basic)), 0.0)


def _suits_barrier(run: Run) -> bool:
    options, basis, functions = run.options, run.workspace.basis, run.functions
    is_warm = run.start.basic is not None
    if options.crash != Crash.AUTO:
        return options.crash == Crash.BARRIER and basis.n_arcs > 0 and not is_warm
    is_linear = functions.quadratic is not None and functions.quadratic._hessian is None
    if basis.tree.n_arcs < FEW_VARIABLES or (is_linear and basis.n_rows == 0):
        return False
    if options.direction == Direction.QUASI_NEWTON:
        return False
    return run.start.x is None or max(run.start_residuals) > (STALE if is_warm else CHOSEN)


def _barrier_crash(run: Run) -> bool:
    """Try the barrier, and leave the workspace as it was if that fails."""
    workspace = run.workspace
    if run.options.crash == Crash.BARRIER:
        run.kkt.budget = np.inf
    run.monitor.stage = "barrier"
    with suppress(TooDenseError):
        if BarrierCrash(run).run():
            return True
    run.monitor.stage = "crash"
    workspace.x[:] = workspace.prices[:] = 0.0
    workspace.x[: workspace.basis.n_arcs] = run.functions.start.x
    workspace.measure()
    return False
