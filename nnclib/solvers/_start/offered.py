"""The start that a problem's own model offers, such as the traffic model's from bushes."""

from copy import copy

from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._kkt.certificates import prove_by_certificate
from nnclib.solvers._kkt.check import check_kkt
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._problem import Problem
from nnclib.solvers._result import Infeasibility, Result, WarmStart
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._termination import Termination


def offered_start(
    problem: Problem, guess: Guess, given: Result | WarmStart | None, monitor: Monitor, tol: float
) -> WarmStart | Termination | None:
    """What the model makes of the start ``given``. None if it cannot help, or that is optimal.

    If it ends the solve, the ``guess`` is moved to the flows that it had come to.
    """
    user, offer, whole = Functions(problem, guess.x, monitor.poll), problem._own_start, copy(guess)
    assert offer is not None
    whole.complete(user, given)
    x, nodes, rows = user.start.x.copy(), whole.node_prices, whole.prices
    monitor.current_x = lambda: x
    try:
        if nodes is not None and rows is not None:
            residuals = check_kkt(user.start, nodes, rows, tol)
            if max(residuals.primal, residuals.dual) <= tol:
                return None
        earlier = WarmStart(x, constraint_prices=None if rows is None else user.split(rows))
        found = monitor.watch(lambda: offer(problem, earlier, tol, monitor.poll))
        end = prove_by_certificate(user, found) if isinstance(found, Infeasibility) else found
        if isinstance(end, Termination):
            guess.x = x
        return end
    finally:
        del user.start  # a reference cycle
