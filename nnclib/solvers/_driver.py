"""What ASA and PLA share around their loops: setting up, starting, and making the result."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from nnclib._jit.kernel import finish_compiling
from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._evaluation.scaled import in_own_units
from nnclib.solvers._kkt.certificates import prove_whole_infeasibility
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Options
from nnclib.solvers._problem import Problem
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._result import Basis, Result, Status, WarmStart
from nnclib.solvers._start.choose import choose_start
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._start.start import Start
from nnclib.solvers._termination import Stop, Termination

Algorithm = Callable[[ActiveSetQP, Monitor, Start], Termination]


def solve_with(
    algorithm: Algorithm,
    problem: Problem,
    options: Options,
    x0: ArrayLike | None,
    warm_start: Result | WarmStart | None,
) -> Result:
    """Run an algorithm until it ends, time is up, or the user interrupts."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    with np.errstate(all="ignore"):  # trial points may overflow, and that is handled
        monitor, guess = Monitor(options), Guess.at(problem.network, x0, warm_start)
        user = Functions(problem, guess.x, monitor.poll)
        functions = in_own_units(user)
        guess.complete(functions, warm_start)
        monitor.unit = functions.unit
        qp = ActiveSetQP(functions, options, monitor, guess.order)
        tally, x = qp.tally, qp.workspace.x
        monitor.minor_iterations = lambda: tally.iterations
        monitor.current_x = lambda: functions.at(x).x
        finish_compiling()
        try:
            end = _run(algorithm, qp, monitor, options, guess)
            return _result(qp, monitor, end, guess.structure)
        finally:  # break the reference cycles, so that the next solve reuses this memory
            del monitor.current_x, monitor.best, functions.start
            vars(user).pop("start", None)


def _run(
    algorithm: Algorithm, qp: ActiveSetQP, monitor: Monitor, options: Options, guess: Guess
) -> Termination:
    try:
        monitor.is_armed = True
        start = choose_start(qp, monitor, options, guess)
        end = start if isinstance(start, Termination) else algorithm(qp, monitor, start)
        if monitor.best and end.status in (Status.OPTIMAL, Status.UNBOUNDED, Status.STALLED):
            return prove_whole_infeasibility(monitor.best.point, monitor.poll) or end
        return end
    except Stop as stop:
        return stop.termination
    except KeyboardInterrupt:
        return Stop(Status.INTERRUPTED, "The solve was interrupted.").termination
    finally:
        monitor.is_armed = False


def _result(qp: ActiveSetQP, monitor: Monitor, end: Termination, structure: str) -> Result:
    if monitor.best is None or end.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        monitor.offer(qp.assess(qp.point()))
    best, functions, basis = monitor.best, qp.functions, qp.workspace.basis
    assert best is not None
    is_basic = np.zeros(basis.n_variables, bool)
    is_basic[best.basic] = True
    rows = functions.split(is_basic[qp.workspace.slacks])
    return Result(
        x=best.point.unscaled.x.copy(),
        fun=best.point.fun,
        status=end.status,
        message=end.message,
        node_prices=best.node_prices / functions.node_unit,
        constraint_prices=functions.split(best.checked.row_prices),
        reduced_costs=np.where(
            functions.unknown_slopes(best.checked.row_prices), np.nan, best.checked.reduced_costs
        ),
        primal_residual=best.checked.primal,
        dual_residual=best.checked.dual,
        major_iterations=monitor.major_iterations,
        minor_iterations=qp.tally.iterations,
        barrier_iterations=monitor.barrier_iterations,
        evaluations=functions.evaluations(),
        seconds=monitor.seconds,
        basis=Basis(is_basic[: basis.n_arcs], rows, is_basic[basis.tree.n_arcs :]),
        certificate=end.certificate,
        history=tuple(monitor.history),
        structure=structure,
        _elimination_order=qp.kkt.order,
    )
