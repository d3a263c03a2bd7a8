"""What ASA and PLA share around their loops: setting up, starting, and making the result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nnclib._jit.kernel import finish_compiling
from nnclib.solvers._evaluation.functions import Functions
from nnclib.solvers._evaluation.scaled import in_own_units, without_objective
from nnclib.solvers._kkt.certificates import prove_whole_infeasibility
from nnclib.solvers._kkt.residuals import NEAR, Iterate
from nnclib.solvers._monitor import Monitor
from nnclib.solvers._options import Crash, Direction, Options
from nnclib.solvers._problem import Problem
from nnclib.solvers._qp.program import ActiveSetQP
from nnclib.solvers._qp.runaway import DIVERGED, follow_ray, growth
from nnclib.solvers._result import Basis, Result, Status, WarmStart
from nnclib.solvers._start.choose import choose_start
from nnclib.solvers._start.guess import Guess
from nnclib.solvers._start.offered import offered_start
from nnclib.solvers._start.start import Start
from nnclib.solvers._termination import Termination

Algorithm = Callable[[ActiveSetQP, Monitor, Start], Termination]
PROVED = Status.OPTIMAL, Status.UNBOUNDED, Status.INFEASIBLE
# Past this many variables, a second start without the barrier would take too long.
MOST_PIVOTED = 2000
# After a restoration phase, an optimum is in doubt if it lies this many times further uphill than
# the slopes at the start could explain.
FAR_UPHILL = 1e3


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
        monitor, guess, offer = Monitor(options), Guess.at(problem.network, x0, warm_start), None
        user = Functions(problem, guess.x, monitor.poll)
        if problem._own_start and options.crash == Crash.AUTO:
            offer = offered_start(user, warm_start, monitor, options.tol)
        if offer:
            guess, warm_start = Guess.at(problem.network, None, offer.start), offer.start
            user.start = user.at(np.asarray(offer.start.x))
        monitor.current_x = lambda: user.start.x
        ended = offer.end if offer else None
        scaled = monitor.watch(lambda: ended or in_own_units(user))
        functions = scaled if isinstance(scaled, Functions) else user
        guess.complete(functions, warm_start)
        monitor.unit = functions.unit
        monitor.current_x = lambda: functions.at(solve.qp.workspace.x).x
        solve = _Solve(algorithm, functions, monitor, options, guess)
        monitor.minor_iterations = solve.minor_iterations
        finish_compiling()
        try:
            end = scaled if isinstance(scaled, Termination) else monitor.watch(solve.run)
            solve.qp.kkt.release()
            return _result(solve.qp, monitor, end, guess.structure)
        finally:  # break the reference cycles, so that the next solve reuses this memory
            del monitor.current_x, monitor.minor_iterations, monitor.best, functions.start
            vars(user).pop("start", None)


class _Solve:
    """An algorithm from one start and, if a local method fails from there, from a second."""

    def __init__(
        self,
        algorithm: Algorithm,
        functions: Functions,
        monitor: Monitor,
        options: Options,
        guess: Guess,
    ) -> None:
        self._algorithm, self._monitor = algorithm, monitor
        self._options, self._guess, self._earlier_iterations = options, guess, 0
        self.qp = ActiveSetQP(functions, options, monitor, guess.order)

    def minor_iterations(self) -> int:
        return self._earlier_iterations + self.qp.tally.iterations

    def run(self) -> Termination:
        monitor, end = self._monitor, self._attempt(self._options, self._guess)
        if self._deserves_second_start(end):
            end = self._second_start(end)
        if end.status in (Status.STALLED, Status.LOCALLY_INFEASIBLE):
            end = self._back_to_start() or end
        if monitor.best and end.status in (Status.OPTIMAL, Status.UNBOUNDED, Status.STALLED):
            return prove_whole_infeasibility(monitor.best.point, monitor.poll) or end
        return end

    def _attempt(self, options: Options, guess: Guess) -> Termination:
        start = choose_start(self.qp, self._monitor, options, guess)
        if isinstance(start, Termination):
            return start
        end = self._algorithm(self.qp, self._monitor, start)
        return (end.status == Status.STALLED and self._confirm_ray()) or end

    def _confirm_ray(self) -> Termination | None:
        """If the flows ran off before the rows were met, meet those and try the way from there."""
        qp, monitor, functions = self.qp, self._monitor, self.qp.functions
        far = functions.at(qp.workspace.x)
        if growth(functions.start, far) <= DIVERGED:
            return None
        best, bare = monitor.best, without_objective(functions)
        search = ActiveSetQP(bare, self._options, monitor, None)
        monitor.begin_again()
        try:
            start = choose_start(search, monitor, self._options, Guess("", self._guess.x))
            if isinstance(start, Start):
                self._algorithm(search, monitor, start)
            origins = (functions.at(monitor.best.point.x),) if monitor.best else ()
        finally:  # also when time is up
            monitor.best = best
            self._earlier_iterations += search.tally.iterations
        return follow_ray(qp, monitor, origins, far.x - functions.start.x)

    def _back_to_start(self) -> Termination | None:
        """A solve that has failed away from the rows returns to its start, if that met them."""
        qp, best, start = self.qp, self._monitor.best, self.qp.functions.start
        is_lost = best is not None and best.primal_residual > qp.tol
        if not (is_lost and start.is_finite and max(qp.primal_residuals(start)) <= qp.tol):
            return None
        self._monitor.best = qp.assess_unpriced(start)
        return Termination(
            Status.STALLED,
            "The steps left the constraints and found no way back, so x is the start, which meets "
            "them. Try check_derivatives or another x0.",
        )

    def _deserves_second_start(self, end: Termination) -> bool:
        options = self._options
        is_own_limit = end.status == Status.ITERATION_LIMIT and options.max_iterations is None
        has_failed = end.status in (Status.STALLED, Status.LOCALLY_INFEASIBLE) or is_own_limit
        is_free = options.crash == Crash.AUTO and options.direction != Direction.QUASI_NEWTON
        is_cheap = not self._monitor.barrier_iterations or len(self.qp.workspace.x) <= MOST_PIVOTED
        is_in_doubt = has_failed or (end.status == Status.OPTIMAL and self._has_climbed())
        return is_in_doubt and is_free and is_cheap and self.qp.functions.has_callbacks

    def _has_climbed(self) -> bool:
        """Restoration ignores the objective, so it may follow the rows to an absurd minimum."""
        monitor, start = self._monitor, self.qp.functions.start
        if not (monitor.has_restored and monitor.best and start.is_finite):
            return False
        end, typical = monitor.best.point, self.qp.floors.cost_scales(start).slope[: len(start.x)]
        explained = (np.abs(start.gradient) + typical) @ np.abs(end.x - start.x)
        return bool(end.fun - start.fun > FAR_UPHILL * explained)

    def _second_start(self, first_end: Termination) -> Termination:
        """Begin again, with the barrier if it was not used and without it if it was.

        A path through the interior and one along the bounds fall into different traps.
        """
        monitor, end = self._monitor, None
        crash = Crash.NETWORK if monitor.barrier_iterations else Crash.BARRIER
        best, self._earlier_iterations = monitor.best, self.minor_iterations()
        self.qp = ActiveSetQP(self.qp.functions, self._options, monitor, None)
        monitor.begin_again()
        try:
            guess = Guess(self._guess.structure, self._guess.x)
            end = self._attempt(replace(self._options, crash=crash), guess)
        finally:  # also when time is up
            if best and not (end and end.status in PROVED):
                monitor.offer(best)
        if (
            best
            and monitor.best
            and end.status == Status.OPTIMAL
            and _is_better(best, monitor.best)
        ):
            monitor.best = best
        return first_end if monitor.best is best else end


def _is_better(point: Iterate, optimum: Iterate) -> bool:
    """Whether a feasible point costs clearly less than a local optimum."""
    cost, tol = optimum.point.fun, optimum.tol
    is_feasible = max(point.primal_residual, point.checked.primal) <= tol
    return is_feasible and point.point.fun < cost - NEAR * tol * max(abs(cost), 1.0)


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
        minor_iterations=monitor.minor_iterations(),
        barrier_iterations=monitor.barrier_iterations,
        evaluations=functions.evaluations(),
        seconds=monitor.seconds,
        basis=Basis(is_basic[: basis.n_arcs], rows, is_basic[basis.tree.n_arcs :]),
        certificate=end.certificate,
        history=tuple(monitor.history),
        structure=structure,
        _elimination_order=qp.kkt.order,
    )
