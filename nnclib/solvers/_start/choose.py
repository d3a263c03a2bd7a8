"""The ways to a first point and basis: a warm start, the network simplex, or the barrier."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from nnclib.solvers._evaluation.differences import TooDenseError
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import prove_infeasibility
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Crash, Direction, Options
from nnclib.solvers._qp.conflict import smallest_conflict
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._result import Infeasibility, Status
from nnclib.solvers._start.barrier.crash import cold_barrier, warm_barrier
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._start.network import network_crash
from nnclib.solvers._start.start import Start
from nnclib.solvers._start.warm import (
    adopt_basis,
    adopt_prices,
    earlier_optimum,
    needs_many_pivots,
    resume,
)
from nnclib.solvers._termination import Termination

Way = Callable[[ActiveSetQP, Monitor, Guess], Start | Termination | None]

# Below this many variables pivoting is as fast as the barrier, and stays nearer the start.
FEW_VARIABLES = 150
# An x0 this nearly feasible is a choice of local optimum, which a cold barrier would leave.
CHOSEN = 1e-4
# A warm one may end above such a point by this share of its cost, as neighbouring optima differ.
UPHILL = 1e-4
# With this many variables, or the user's functions, pivots mend no warm start as fast as a barrier.
MANY_VARIABLES = 4000
# A warm start this infeasible is too far off for pivots, or for Newton's method.
STALE = 0.2
# Pivots narrow down a barrier's proof of infeasibility up to so many variables, and rows named.
NARROWED_VARIABLES, NARROWED_ROWS = 5000, 100
# Where the rows have no value at the start, points this far inside the bounds are tried in turn.
INSETS = 1e-4, 1e-2, 0.1, 0.5, 1.0, 10.0


def choose_start(
    qp: ActiveSetQP, monitor: Monitor, options: Options, guess: Guess
) -> Start | Termination:
    """Give the QP its first point and basis, or end the solve if that already settles it."""
    for way in _quick_ways(qp, options, guess):
        with suppress(TooDenseError):
            start = way(qp, monitor, guess)
            if isinstance(start, Termination):
                start = _narrowed(qp, monitor, start)
            if start:
                return start
        _reset(qp)
    start = _start_pivoting(qp, monitor, guess)
    if guess.basic is not None and _is_linear_network(qp) and needs_many_pivots(qp):
        network_crash(qp, monitor.poll, qp.linearized_at)
    return start


def _narrowed(qp: ActiveSetQP, monitor: Monitor, end: Termination) -> Termination | None:
    """A barrier's verdict, after phase 1 has sought a smaller conflict among the rows it names.

    None if phase 1 forgives their conflict as rounding.
    """
    if not isinstance(end.certificate, Infeasibility) or qp.kkt.n_variables > NARROWED_VARIABLES:
        return end
    is_named = np.concatenate([[], *end.certificate.constraint_weights]) != 0.0
    if not 0 < np.count_nonzero(is_named) <= NARROWED_ROWS:
        return end
    _reset(qp)
    network_crash(qp, monitor.poll, point := _linearize_inside(qp))
    with qp.temporary_bounds():
        qp.release_rows(~is_named)
        if qp.restore_feasibility():
            return None
        weights = smallest_conflict(qp)
    monitor.best = qp.assess_unpriced(qp.point())
    return prove_infeasibility(qp.functions, point.jacobian, *weights) or end


def _few_pivots(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start | None:
    """The given basis or point, unless mending it would take longer than a barrier."""
    start = _start_pivoting(qp, monitor, guess)
    return None if needs_many_pivots(qp) else start


def _descending_barrier(
    qp: ActiveSetQP, monitor: Monitor, guess: Guess
) -> Start | Termination | None:
    """From a feasible point, the warm barrier or, if that gets nowhere, the cold one near it.

    None if it ends at a local optimum that costs more. A verdict that the point refutes is ignored.
    """
    first = qp.functions.start
    meets_rows = max(qp.primal_residuals(first)) <= qp.tol
    for barrier in warm_barrier, cold_barrier:
        start = barrier(qp, monitor, guess)
        if isinstance(start, Start):
            return None if qp.point().fun > first.fun + UPHILL * abs(first.fun) else start
        if start and not (meets_rows and start.status == Status.LOCALLY_INFEASIBLE):
            return start
        _reset(qp)
    return None


def _start_pivoting(qp: ActiveSetQP, monitor: Monitor, guess: Guess) -> Start:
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


def _quick_ways(qp: ActiveSetQP, options: Options, guess: Guess) -> list[Way]:
    """The starts to try, quickest first, before settling for however many pivots it takes."""
    basis, functions, size = qp.workspace.basis, qp.functions, qp.kkt.n_variables
    if options.crash == Crash.BARRIER and basis.n_arcs > 0 and guess.basic is None:
        qp.kkt.budget = np.inf
        return [cold_barrier]
    if size < FEW_VARIABLES or _is_linear_network(qp):
        return []
    if options.crash != Crash.AUTO or options.direction == Direction.QUASI_NEWTON:
        return []
    if guess.x is None:
        return [cold_barrier]
    violation = max(qp.primal_residuals(functions.start))
    if guess.basic is None:
        return [cold_barrier] if violation > CHOSEN else _ways_downhill(qp)
    prices = guess.all_prices(qp.workspace.row_scale)
    if violation <= qp.tol:
        if prices is None:
            return _ways_downhill(qp)
        if qp.assess(functions.start, prices).is_optimal:
            return []
    shuns_pivots = size >= MANY_VARIABLES or functions.has_callbacks
    is_near = violation <= STALE and prices is not None and functions.start.is_finite
    ways: list[Way] = [resume] if is_near and (shuns_pivots or not _is_linear(qp)) else []
    if violation <= STALE and not shuns_pivots:
        ways.append(_few_pivots)
    return [*ways, warm_barrier, cold_barrier]


def _ways_downhill(qp: ActiveSetQP) -> list[Way]:
    """Those from a feasible point that lacks a basis or prices.

    A small nonlinear program with no network gains little, and often ends at another optimum.
    """
    is_general = qp.functions.has_callbacks and not qp.workspace.basis.n_nodes
    if is_general and qp.kkt.n_variables < MANY_VARIABLES:
        return []
    return [_descending_barrier] if qp.functions.nonlinear else [_few_pivots, _descending_barrier]


def _is_linear(qp: ActiveSetQP) -> bool:
    return qp.functions.quadratic is not None and qp.functions.quadratic._hessian is None


def _is_linear_network(qp: ActiveSetQP) -> bool:
    return _is_linear(qp) and qp.workspace.basis.n_rows == 0


def _reset(qp: ActiveSetQP) -> None:
    """Put back the point that a start has moved before failing."""
    qp.workspace.x[:] = qp.workspace.prices[:] = 0.0
    qp.move_to(qp.functions.start.x)
    qp.workspace.update_scales()
