"""The clock, the iteration count, the log and the callback."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import compile_seconds
from nnclib.solvers._options import Options
from nnclib.solvers._result import Infeasibility, Progress, Ray, Status

# A stage that runs for this many seconds without a line of its own still reports.
HEARTBEAT = 1.0
RESUME = "To go on, pass this result as warm_start."
HEADER = (
    f"{'stage':8} {'major':>6} {'minor':>8} {'objective':>17} {'primal':>8} {'dual':>8} seconds"
)


class Stop(BaseException):
    """Ends a solve from any depth. It is no ``Exception``, so that user code lets it pass."""

    def __init__(
        self, status: Status, message: str, certificate: Infeasibility | Ray | None = None
    ) -> None:
        self.status, self.message, self.certificate = status, message, certificate


class Monitor:
    """Raises ``Stop`` when a limit is reached or the callback asks."""

    def __init__(self, options: Options) -> None:
        self._options, self._began = options, time.perf_counter() - compile_seconds()
        self.stage, self.major_iterations, self.barrier_iterations = "crash", 0, 0
        self.history: list[Progress] = []
        self.is_armed = False
        self.minor_iterations: Callable[[], int] = int
        self.current_x: Callable[[], Floats] = lambda: np.empty(0)
        self._last_line = 0.0

    @property
    def seconds(self) -> float:
        """Time since the solve began, less compilation."""
        return max(time.perf_counter() - compile_seconds() - self._began, 0.0)

    def poll(self) -> None:
        """Check the clock. Every loop calls this."""
        if not self.is_armed:
            return
        seconds, limit = self.seconds, self._options.time_limit
        if limit is not None and seconds >= limit:
            raise Stop(
                Status.TIME_LIMIT,
                f"The time limit of {limit:g} s was reached. {RESUME}",
            )
        if seconds > self._last_line + HEARTBEAT:
            self._report(self._line(self.stage, np.nan, np.nan, np.nan), self.current_x())

    def count_major(self, default_limit: int) -> None:
        """Begin a major iteration, if any is left."""
        limit = self._options.max_iterations
        if self.major_iterations >= (limit := default_limit if limit is None else limit):
            raise Stop(
                Status.ITERATION_LIMIT,
                f"The limit of {limit} major iterations was reached. To go on, raise "
                "max_iterations or pass this result as warm_start.",
            )
        self.poll()
        self.major_iterations += 1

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
            answer = self._options.callback(replace(line, x=x.copy()))
        except StopIteration:
            answer = True
        if answer is True or answer is np.True_:
            raise Stop(
                Status.INTERRUPTED,
                f"The callback ended the solve. {RESUME}",
            )
