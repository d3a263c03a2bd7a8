"""The clock, the iteration count, the log, the callback and the best iterate."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import compile_seconds
from nnclib.solvers._kkt.residuals import NEAR, Iterate
from nnclib.solvers._options import Options
from nnclib.solvers._result import Progress, Status
from nnclib.solvers._termination import Stop, Termination

Outcome = TypeVar("Outcome")

# A stage that runs for this many seconds without a line of its own still reports.
HEARTBEAT = 1.0
HEADER = (
    f"{'stage':8} {'major':>6} {'minor':>8} {'objective':>17} {'primal':>8} {'dual':>8} seconds"
)


class Monitor:
    """Follows a solve, and raises ``Stop`` when time is up or the callback asks."""

    def __init__(self, options: Options) -> None:
        self._options, self._began = options, time.perf_counter() - compile_seconds()
        self.stage, self.major_iterations, self.barrier_iterations = "crash", 0, 0
        self.history: list[Progress] = []
        self.best: Iterate | None = None
        self.is_armed = self.has_restored = False
        self.restored_flows: Floats | None = None  # they meet the rows, after a false alarm
        self.minor_iterations: Callable[[], int] = int
        self.current_x: Callable[[], Floats] = lambda: np.empty(0)
        self.unit: Floats | float = 1.0  # what turns the solver's points into the user's
        self._last_line, self._earlier_iterations = 0.0, 0

    @property
    def seconds(self) -> float:
        """Time since the solve began, less compilation."""
        return max(time.perf_counter() - compile_seconds() - self._began, 0.0)

    def watch(self, task: Callable[[], Outcome]) -> Outcome | Termination:
        """Run a task that the clock, the callback or Ctrl-C may end."""
        try:
            self.is_armed = True
            return task()
        except Stop as stop:
            return stop.termination
        except KeyboardInterrupt:
            return Stop(Status.INTERRUPTED, "The solve was interrupted.").termination
        finally:
            self.is_armed = False

    def poll(self) -> None:
        """Check the clock. Every loop calls this."""
        if not self.is_armed:
            return
        seconds, limit = self.seconds, self._options.time_limit
        if limit is not None and seconds >= limit:
            raise Stop(Status.TIME_LIMIT, f"The time limit of {limit:g} s was reached.")
        if seconds > self._last_line + HEARTBEAT:
            self._report(self._line(self.stage, np.nan, np.nan, np.nan), self.current_x())

    def begin_major_iteration(self, default_limit: int) -> Termination | None:
        """Count one more major iteration, or end the solve if none is left."""
        limit = self._options.max_iterations
        limit = self._earlier_iterations + default_limit if limit is None else limit
        if self.major_iterations >= limit:
            return Termination(
                Status.ITERATION_LIMIT,
                f"The limit of {limit} major iterations was reached. To go on, raise "
                "max_iterations or pass this result as warm_start.",
            )
        self.poll()
        self.major_iterations += 1
        return None

    def begin_again(self) -> None:
        """Renew the default limit on iterations, for another start."""
        self._earlier_iterations, self.best = self.major_iterations, None

    @contextmanager
    def during(self, stage: str) -> Iterator[None]:
        """Report under another stage's name for a while."""
        earlier, self.stage = self.stage, stage
        try:
            yield
        finally:
            self.stage = earlier

    def record(self, iterate: Iterate) -> None:
        """Log an iterate, and keep it if it is the best so far."""
        self.offer(iterate)
        point, residuals = iterate.point, (iterate.primal_residual, iterate.dual_residual)
        self.log(self.stage, point.fun, *residuals, point.x)

    def offer(self, iterate: Iterate) -> None:
        """Keep an iterate if it is the best so far."""
        if self.best is None or self._rank(iterate) <= self._rank(self.best):
            self.best = iterate

    def _rank(self, iterate: Iterate) -> tuple[int, float, float]:
        """The optimal come first, then the acceptable, the near, the more feasible, the cheaper."""
        tol, fun = self._options.tol, iterate.point.fun
        if iterate.is_optimal:
            return 0, 0.0, 0.0
        if iterate.kkt_error <= NEAR * tol:
            return 1 if iterate.is_acceptable else 2, max(iterate.kkt_error, tol), 0.0
        return 3, max(iterate.primal_residual, tol), fun if np.isfinite(fun) else np.inf

    def log(self, stage: str, fun: float, primal: float, dual: float, x: Floats) -> None:
        """Record a line, and show it to the user."""
        self.history.append(self._line(stage, fun, primal, dual))
        self._report(self.history[-1], x)

    def _line(self, stage: str, fun: float, primal: float, dual: float) -> Progress:
        counts = self.major_iterations, self.minor_iterations()
        return Progress(stage, *counts, float(fun), primal, dual, self.seconds)

    def _report(self, line: Progress, x: Floats) -> None:
        if self._options.verbose:
            if not self._last_line:
                print(HEADER)
            print(
                f"{line.stage:8} {line.major_iterations:6} {line.minor_iterations:8}",
                f"{line.fun:17.10g} {line.primal_residual:8.1e} {line.dual_residual:8.1e}",
                f"{line.seconds:7.3f}",
                flush=True,
            )
        self._last_line = line.seconds or 1e-9
        if self._options.callback is None:
            return
        try:
            answer = self._options.callback(replace(line, x=x * self.unit))
        except StopIteration:
            answer = True
        if answer is True or answer is np.True_:
            raise Stop(Status.INTERRUPTED, "The callback ended the solve.")
