"""The ways to a first point and basis: a warm start, the network simplex, or the barrier."""

from contextlib import suppress

import numpy as np

from nnclib.solvers._evaluation.differences import TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Crash, Direction, Options
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._start.barrier import BarrierCrash
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._start.network import network_crash
from nnclib.solvers._start.start import Start
from nnclib.solvers._start.warm import adopt_basis, adopt_prices, earlier_optimum
from nnclib.solvers._termination import Termination

# Below this many variables pivoting is as fast as the barrier, and stays nearer the start.
FEW_VARIABLES = 150
# An x0 this nearly feasible is a choice of local optimum, which the barrier would leave.
CHOSEN = 1e-4
# A warm start this infeasible would take more pivots than the barrier takes time. With this many
# variables, so would any that is no longer optimal.
STALE, MANY_VARIABLES = 0.2, 4000
# Where the rows have no value at the start, points this far inside the bounds are tried in turn.
INSETS = 1e-4, 1e-2, 0.1, 0.5, 1.0, 10.0


def choose_start(
    qp: ActiveSetQP, monitor: Monitor, options: Options, guess: Guess
) -> Start | Termination:
    """Give the QP its first point and basis, or end the solve if that already settles it."""
    if _suits_barrier(qp, options, guess) and (start := _try_barrier(qp, monitor, options, guess)):
        return start
    point, optimum = _linearize_inside(qp), None
    if guess.x is None:
        network_crash(qp, monitor.poll, point)
    else:
        adopt_basis(qp, guess.basic)
        adopt_prices(qp, guess)
        optimum = earlier_optimum(qp, guess)
    multipliers = np.zeros(qp.workspace.basis.n_rows) if guess.prices is None else guess.prices
    return Start(multipliers, is_near_solution=guess.is_warm, optimum=optimum)


def _linearize_inside(qp: ActiveSetQP) -> Point:
    """Linearise at the start or, if the side rows have no value there, further inside."""
    functions = qp.functions
    point = functions.start
    for margin in (*INSETS, None) if functions.nonlinear else ():
        if np.isfinite(point.activity).all() and np.isfinite(point.jacobian.value).all():
            break
        if margin is None:
            raise ValueError(functions.describe_undefined(functions.start))
        point = functions.at(functions.domain.inset(functions.start.x, margin))
    qp.load_rows(point)
    qp.move_to(point.x)
    qp.set_slacks(point)
    return point


def _suits_barrier(qp: ActiveSetQP, options: Options, guess: Guess) -> bool:
    basis, functions, has_basis = qp.workspace.basis, qp.functions, guess.basic is not None
    if options.crash != Crash.AUTO:
        return options.crash == Crash.BARRIER and basis.n_arcs > 0 and not has_basis
    is_linear = functions.quadratic is not None and functions.quadratic._hessian is None
    if basis.tree.n_arcs < FEW_VARIABLES or (is_linear and basis.n_rows == 0):
        return False
    if options.direction == Direction.QUASI_NEWTON:
        return False
    if guess.x is None:
        return True
    violation = max(qp.primal_residuals(functions.start))
    if not _is_earlier_solution(guess) or basis.tree.n_arcs < MANY_VARIABLES:
        return violation > (STALE if has_basis else CHOSEN)
    if violation > qp.tol or guess.node_prices is None:
        return violation > qp.tol
    assert guess.prices is not None
    prices = np.concatenate([guess.node_prices, guess.prices / qp.workspace.row_scale])
    return qp.assess(functions.start, prices).dual_residual > CHOSEN


def _is_earlier_solution(guess: Guess) -> bool:
    return guess.basic is not None and guess.prices is not None


def _try_barrier(
    qp: ActiveSetQP, monitor: Monitor, options: Options, guess: Guess
) -> Start | Termination | None:
    """Run the barrier, warm if it can be and then cold. Leave the QP as it was if that fails."""
    workspace = qp.workspace
    if options.crash == Crash.BARRIER:
        qp.kkt.budget = np.inf
    with monitor.during("barrier"), suppress(TooDenseError):
        for is_warm in (True, False) if _is_earlier_solution(guess) else (False,):
            if start := BarrierCrash(qp, monitor).run(guess, is_warm=is_warm):
                return start
    workspace.x[:] = workspace.prices[:] = 0.0
    qp.move_to(qp.functions.start.x)
    workspace.update_scales()
    return None
