"""The start that a problem's own model offers, such as the traffic model's from bushes."""

from typing import NamedTuple

from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._kkt.certificates import prove_by_certificate
from nnclib.solvers._kkt.check import check_kkt
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._result import Infeasibility, Result, WarmStart
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._termination import Termination


class Offer(NamedTuple):
    """A start or, if the solve has ended on the way to it, the flows that the model had come to."""

    start: WarmStart
    end: Termination | None = None


def offered_start(
    user: Functions, given: Result | WarmStart | None, monitor: Monitor, tol: float
) -> Offer | None:
    """What the model makes of the user's start. None if it cannot help, or that is optimal."""
    problem, guess, x = user.problem, Guess(""), user.start.x.copy()
    offer = problem._own_start
    assert offer is not None
    guess.complete(user, given)
    nodes, rows = guess.node_prices, guess.prices
    if nodes is not None and rows is not None:
        residuals = check_kkt(user.start, nodes, rows, tol)
        if max(residuals.primal, residuals.dual) <= tol:
            return None
    earlier = WarmStart(x, constraint_prices=None if rows is None else user.split(rows))
    monitor.current_x = lambda: x
    found = monitor.watch(lambda: offer(problem, earlier, tol, monitor.poll))
    if isinstance(found, WarmStart):
        return Offer(found)
    end = prove_by_certificate(user, found) if isinstance(found, Infeasibility) else found
    return Offer(WarmStart(x), end) if end else None
