"""The ways to a first point and basis: a warm start, the network simplex, or the barrier."""

import numpy as np

from nnclib.linalg._checks import Floats
from nnclib.solvers._barrier import Barrier
from nnclib.solvers._conditioning import recondition
from nnclib.solvers._differences import TooDenseError
from nnclib.solvers._functions import Point
from nnclib.solvers._network_simplex import NetworkSimplex
from nnclib.solvers._options import Crash, Direction
from nnclib.solvers._run import Run
from nnclib.solvers._scales import typical

# Below this many variables pivoting is as fast as the barrier, and stays nearer the start.
FEW_VARIABLES = 150
MOST_BARRIER_ITERATIONS = 200
# The barrier hands over once its mean product and errors are this small.
HANDOVER = 1e-7
import os

P = lambda name, default: float(os.environ.get(name, default))


def crash(run: Run) -> Floats:
    """Give the workspace its first point and basis. Returns estimates of the rows' prices."""
    workspace, start = run.workspace, run.start
    run.monitor.stage = "crash"
    if start.basic is not None:
        _linearize_inside(run)
        workspace.basis.install(start.basic, np.ones(len(start.basic)), 0.0)
        recondition(workspace, with_nonbasics=True)
    elif _suits_barrier(run) and _barrier_crash(run):
        run.starts_close = True
        return workspace.row_prices
    elif start.x is not None:
        _linearize_inside(run)
        workspace.choose_basis(workspace.room()[: run.kkt.n_variables])
        recondition(workspace, with_nonbasics=True)
    else:
        _network_crash(run, _linearize_inside(run))
    return np.zeros(workspace.basis.n_rows) if start.prices is None else start.prices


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
    if options.crash != Crash.AUTO:
        return options.crash == Crash.BARRIER and basis.n_arcs > 0
    is_linear = functions.quadratic is not None and not functions.objective_hessian(
        functions.start.x
    )
    if basis.tree.n_arcs < FEW_VARIABLES or (is_linear and basis.n_rows == 0):
        return False
    if options.direction == Direction.QUASI_NEWTON:
        return False
    # A feasible x0 is a choice of local optimum, which the barrier would leave.
    return run.start.x is None or run.primal_residual(functions.start) > 1e-4


def _barrier_crash(run: Run) -> bool:
    """Take barrier steps, relinearising at each, and cross over. False if they got nowhere."""
    workspace = run.workspace
    run.monitor.stage = "barrier"
    if run.options.crash == Crash.BARRIER:
        run.kkt.budget = np.inf
    try:
        stiffness = _barrier_steps(run)
    except TooDenseError:
        stiffness = None
    run.monitor.stage = "crash"
    if P("ONLY", 0):
        run.finish()
    if stiffness is None:
        workspace.x[:] = workspace.prices[:] = 0.0
        run.is_curvature_checked = False
        return False
    # Where the barrier's curvature exceeds a variable's natural one, it is held by a bound.
    x, lower, upper = (v[: len(stiffness)] for v in (workspace.x, workspace.lower, workspace.upper))
    is_held = stiffness > P("HELD", 1.0)
    x[is_held] = np.where(x - lower < upper - x, lower, upper)[is_held]
    if run.functions.nonlinear and (point := run.here()).is_finite:
        workspace.linearize(run.functions, point)
        run.linearized_at = point
    weights = 1.0 / np.sqrt(stiffness + 1e-7)
    workspace.choose_basis(weights, P("CAND", 1e4) ** -0.5)
    recondition(workspace, with_nonbasics=True)
    return True


def _barrier_steps(run: Run) -> Floats | None:
    """Returns the barrier's last curvature on each variable, over its natural one."""
    workspace, functions, kkt = run.workspace, run.functions, run.kkt
    n_arcs, barrier = workspace.basis.n_arcs, Barrier(workspace)
    ranges = (workspace.upper - workspace.lower)[:n_arcs]
    reach = min(max(P("REACH", 3) * typical(ranges), workspace.flow_size), 30 * workspace.flow_size)
    margin = P("MARGIN", 0.5) if run.start.x is None else 0.1
    barrier.center(0, n_arcs, reach, margin)
    point = functions.at(workspace.x)
    if not point.is_finite:
        return None
    workspace.linearize(functions, point)
    workspace.x[workspace.slacks] = point.activity * workspace.row_scale
    barrier.center(n_arcs, kkt.n_variables, reach, margin)
    workspace.measure()
    energy = typical(point.gradient * barrier.size[:n_arcs]) or 1.0
    if P("MEAN", 1):
        energy = float(np.abs(point.gradient * barrier.size[:n_arcs]).mean()) or 1.0
    barrier.start(energy, P("ENERGY", 10))
    # Multipliers of exactly 0 would hide the pattern of the rows' Hessians.
    workspace.prices[workspace.basis.n_nodes :] = 1e-12 * energy / reach
    stiff = (
        energy
        / np.maximum(
            barrier.size,
            np.minimum((workspace.upper - workspace.lower)[: kkt.n_variables], 1e3 * reach),
        )
        ** 2
    )
    convexity, least_error, since_least, damping, expected, allowed = (
        0.0,
        np.inf,
        0,
        0.0,
        np.inf,
        np.inf,
    )
    for iteration in range(MOST_BARRIER_ITERATIONS):
        workspace.set_gradient(point.gradient)
        barrier.measure()
        if barrier.primal_error - expected > allowed:
            damping = P("DUP", 10) * max(damping, P("DMU", 1) * barrier.mu)
        else:
            damping /= P("DDOWN", 2)
        error = max(barrier.mu, barrier.primal_error, P("DW", 1e-2) * barrier.dual_error)
        run.monitor.log("barrier", point.fun, barrier.primal_error, barrier.dual_error, point.x)
        if P("DEBUG", 0):
            print(
                f"{iteration:3} f {point.fun:.9g} mu {barrier.mu:.1e} p {barrier.primal_error:.1e} d {barrier.dual_error:.1e} steps {barrier.primal_step:.2f} {barrier.dual_step:.2f} cvx {convexity:.2g} damp {damping:.0e}"
            )
        least_error, since_least = (
            (error, 0) if error < 0.9 * least_error else (least_error, since_least + 1)
        )
        if (
            error <= P("HANDOVER", HANDOVER)
            or since_least > P("SINCE", 25)
            or not error < 1e8 * least_error
        ):
            break
        if iteration == 0 or functions.nonlinear or functions.quadratic is None:
            weights = -workspace.row_prices * functions.is_nonlinear
            terms = functions.objective_hessian(point.x) + functions.row_hessians(point.x, weights)
            workspace.set_hessian(terms)
            if not kkt.load():
                return None
        run.monitor.poll()
        convexity = convexity / P("DOWN", 3) if convexity > P("CMIN", 0.02) else 0.0
        is_curved = np.diff(workspace.hessian.start[: kkt.n_variables + 1]) > 0
        diagonal = barrier.diagonal + damping * stiff * is_curved
        while not kkt.factorize(diagonal, barrier.natural, convexity) and convexity < P(
            "CMAX", 1.5
        ):
            convexity = min(max(P("UP", 3) * convexity, P("C0", 0.1)), P("CMAX", 1.5))
        assert kkt.ldl is not None
        run.monitor.poll()
        before, prices = workspace.x.copy(), workspace.prices.copy()
        barrier.step(
            kkt.ldl,
            int(P("CORR", 2)),
            P("SIG", 0),
            max(
                P("LEAST", 0.1) * P("HANDOVER", HANDOVER),
                min(
                    P("CAP", 1) * barrier.mu,
                    P("KP", 0.02) * barrier.primal_error + P("KD", 0) * barrier.dual_error,
                ),
            ),
        )
        run.monitor.barrier_iterations += 1
        expected = (1 - barrier.primal_step) * barrier.primal_error
        allowed = max(P("ALLOW", 0.5) * barrier.primal_error, P("AMU", 100) * barrier.mu)
        for _ in range(10 if np.isfinite(workspace.x @ workspace.x) else 0):
            if (trial := functions.at(workspace.x)).is_finite:
                break
            workspace.x[:] = (workspace.x + before) / 2
        else:
            workspace.x[:], workspace.prices[:] = before, prices
            break
        point = trial
        if functions.nonlinear:
            workspace.linearize(functions, point, rescale=False)
    run.linearized_at, run.is_curvature_checked = point, convexity == 0.0
    if error > HANDOVER:
        run.first_radius = P("R0", 0.03)
    return barrier.diagonal / barrier.natural if error < 1e-2 else None
