"""One solve: the parts that both solvers share, and the result they end in."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from nnclib._checks import Floats
from nnclib._jit.kernel import finish_compiling
from nnclib.solvers._evaluation.functions import Functions, Point, lazy
from nnclib.solvers._evaluation.scales import largest_magnitude, typical
from nnclib.solvers._kkt.residuals import (
    NONLINEAR_FLOOR,
    Assessment,
    Probe,
    assess,
    primal_residuals,
)
from nnclib.solvers._monitor import RESUME, Monitor, Stop
from nnclib.solvers._options import Options
from nnclib.solvers._problem import Problem
from nnclib.solvers._qp.active_set import Descent
from nnclib.solvers._qp.kkt_matrix import KKTSystem
from nnclib.solvers._qp.workspace import Workspace
from nnclib.solvers._result import Basis, Result, Status, WarmStart
from nnclib.solvers._start.warm import Start

# No reduced cost is judged against less than this share of a typical slope.
FLOOR_SHARE = 1e-2
# The first and largest trust radius, in units of each variable's size.
WIDEST_RADIUS = 10.0
# After this many major iterations, a row's gradient is suspected of vanishing at the solution.
SLOW_ITERATIONS = 8


def solve_with(
    algorithm: Callable[["Run"], NoReturn],
    problem: Problem,
    options: Options,
    x0: ArrayLike | None,
    warm_start: Result | WarmStart | None,
) -> Result:
    """Run an algorithm until it raises ``Stop``, or the user presses Ctrl-C."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    with np.errstate(all="ignore"):  # trial points may overflow, and that is handled
        run = Run(problem, options, x0, warm_start)
        finish_compiling()
        try:
            run.monitor.is_armed = True
            algorithm(run)
        except Stop as stop:
            return run.result(stop)
        except KeyboardInterrupt:
            return run.result(Stop(Status.INTERRUPTED, f"The solve was interrupted. {RESUME}"))
        finally:  # break the two reference cycles, so that the next solve reuses this memory
            del run.monitor.current_x, run.functions.start


class Run:
    """The functions, the workspace and the monitor of one solve, and its best point so far."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        x0: ArrayLike | None,
        warm_start: Result | WarmStart | None,
    ) -> None:
        self.options, self.monitor = options, Monitor(options)
        self.start = Start.at(problem.network, x0, warm_start)
        self.functions = functions = Functions(problem, self.start.x, self.monitor.poll)
        self.start.complete(functions, warm_start)
        self.workspace = workspace = Workspace(functions, options.factorization, options.tol)
        self.kkt = KKTSystem(workspace, self.start.order)
        self.descent = Descent(workspace, self.kkt, self.monitor.poll)
        self.tally = tally = self.descent.tally
        self.monitor.minor_iterations = lambda: tally.steps
        self.monitor.current_x = lambda: functions.at(workspace.x).x
        # The crash leaves these for the solver: where it linearised the rows, how far the first
        # step may go, whether it starts near a solution, and whether that is known to be no saddle.
        self.linearized_at, self.first_radius = functions.start, WIDEST_RADIUS
        self.is_curvature_checked = self.starts_close = warm_start is not None
        self.floors_rows_from = SLOW_ITERATIONS
        self._here = functions.start
        self._best: tuple[Assessment, Basis] | None = None
        self._probe: Probe | None = None

    def here(self, known: Point | None = None) -> Point:
        """The workspace's point: the one last seen, or ``known``, if it has not moved from it."""
        point = self.functions.at(self.workspace.x)
        for earlier in known, self._here:
            if (
                earlier
                and largest_magnitude(point.x - earlier.x) <= 1e-2 * self.workspace.tolerance
            ):
                return earlier
        self._here = point
        return point

    def sizes(self, point: Point) -> Floats:
        """The size of each arc near a point, in which trust regions are measured."""
        sizes = np.maximum(np.abs(point.x), self.workspace.flow_size)
        return np.minimum(sizes, self.functions.domain.width, out=sizes)

    @property
    def best(self) -> Assessment:
        """What the result would report now."""
        if self._best is None:
            self.keep(self.assess(self.here()))
        assert self._best is not None
        return self._best[0]

    def restore_feasibility(self) -> bool:
        """Phase 1, forgiving what is well within the tolerance."""
        stage, self.monitor.stage = self.monitor.stage, "phase 1"
        feasible = self.descent.restore_feasibility(0.2 * self.options.tol)
        self.monitor.stage = stage
        return feasible

    def cost_floor(self, point: Point) -> float:
        """The least size against which a reduced cost is judged near this point."""
        if point.cost_floor is None:
            point.cost_floor = self._find_cost_floor(point)
        return point.cost_floor

    def _find_cost_floor(self, point: Point) -> float:
        functions, x = self.functions, point.x
        floor = FLOOR_SHARE * typical(point.gradient)
        if (quadratic := functions.quadratic) is not None:
            has_cancelled = not floor > 0.1 * FLOOR_SHARE * typical(quadratic.cost) > 0.0
            if quadratic._hessian is None or not has_cancelled:
                return floor
        probe = self._probe_near(point)
        floor = min(floor, FLOOR_SHARE * probe.slope or floor)
        if functions.objective is not None and functions.objective.is_differenced:
            noise = typical(functions.objective.slope_noise(x, abs(point.fun)))
            floor = max(floor, noise / max(self.options.tol, 1e-7))
        return max(floor, probe.slope_change)

    def _probe_near(self, point: Point) -> Probe:
        if self._probe is None or not self._probe.is_near(point):
            self._probe = Probe(self.functions, point)
        return self._probe

    def row_floor(self, point: Point) -> Floats:
        """The least size against which each nonlinear row's violation is judged near this point.

        It matters only where a row's gradient vanishes, which shows as slow convergence, so the
        first iterations do without it.
        """
        if not self.functions.nonlinear or self.monitor.major_iterations < self.floors_rows_from:
            return np.zeros(self.workspace.basis.n_rows)
        return self._probe_near(point).row_slopes * NONLINEAR_FLOOR * self.workspace.flow_size

    def assess(self, point: Point, prices: Floats | None = None) -> Assessment:
        """The KKT residuals at a point, by default with the workspace's prices."""
        workspace = self.workspace
        prices = workspace.prices if prices is None else prices
        node_prices, row_prices = (
            prices[: workspace.basis.n_nodes].copy(),
            prices[workspace.basis.n_nodes :],
        )
        floor = self.cost_floor(point) if point.is_finite else 1.0
        sizes = workspace.flow_size, floor, self.row_floor(point), self.options.tol
        return assess(self.functions, point, node_prices, row_prices * workspace.row_scale, *sizes)

    def primal_residual(self, point: Point) -> float:
        """The worst relative violation of a balance or a side row."""
        floor = self.row_floor(point)
        return max(primal_residuals(self.functions, point, self.workspace.flow_size, floor))

    @lazy
    def start_residuals(self) -> tuple[float, float]:
        """The worst linear and nonlinear violations at the start."""
        functions, floor = self.functions, np.zeros(self.workspace.basis.n_rows)
        return primal_residuals(functions, functions.start, self.workspace.flow_size, floor)

    def record(self, stage: str, assessment: Assessment) -> None:
        """Log an iterate, and keep it if it is the best so far."""
        self._keep_if_better(assessment)
        point, residuals = assessment.point, (assessment.primal_residual, assessment.dual_residual)
        self.monitor.log(stage, point.fun, *residuals, point.x)

    def _keep_if_better(self, assessment: Assessment) -> None:
        if self._best is None or self._rank(assessment) <= self._rank(self._best[0]):
            self.keep(assessment)

    def keep(self, assessment: Assessment) -> None:
        """Make this, with the current basis, what the result will report."""
        basis, flags = self.workspace.basis, np.zeros(len(self.workspace.x), bool)
        flags[basis.basic_variables()] = True
        arcs, rows, nodes = (
            flags[: basis.n_arcs],
            flags[self.workspace.slacks],
            flags[basis.tree.n_arcs :],
        )
        self._best = assessment, Basis(arcs, self.functions.split(rows), nodes)

    def _rank(self, assessment: Assessment) -> tuple[bool, float, float]:
        tol, fun = self.options.tol, assessment.point.fun
        if assessment.error <= tol:
            return False, 0.0, 0.0
        return True, max(assessment.primal_residual, tol), fun if np.isfinite(fun) else np.inf

    def finish(self, obstacle: str = "") -> NoReturn:
        """Stop as optimal if the best point passes the KKT check, and otherwise as stalled."""
        best = self.best
        if best.error <= self.options.tol:
            raise Stop(Status.OPTIMAL, "The KKT conditions hold within the tolerance.")
        raise Stop(
            Status.STALLED,
            f"{obstacle or 'No step makes progress'}, with a primal residual of "
            f"{best.primal_residual:.1e} and a dual one of {best.dual_residual:.1e}. Try "
            "check_derivatives, another x0 or a looser tol, and see that the functions are smooth.",
        )

    def describe_undefined(self, point: Point) -> str:
        """Say which function has no finite value at a point."""
        culprit = "the objective" if not np.isfinite(point.fun) else "the objective's gradient"
        if self.functions.nonlinear:
            bad = ~np.isfinite(point.activity)
            point.jacobian.multiply(np.ones(len(point.x)), sums := np.empty(len(bad)))
            if bad.any() or not np.isfinite(sums).all():
                row = int(bad.argmax() if bad.any() else np.isfinite(sums).argmin())
                culprit = ("" if bad.any() else "the gradient of ") + self.functions.row_name(row)
        return f"{culprit} is not finite at the start, nor near it: give an x0 at which it is"

    def result(self, stop: Stop) -> Result:
        """What the user gets."""
        monitor, functions = self.monitor, self.functions
        monitor.is_armed = False
        if self._best is None or stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            self._keep_if_better(self.assess(self.here()))
        assert self._best is not None
        best, basis = self._best
        return Result(
            x=best.point.x.copy(),
            fun=best.point.fun,
            status=stop.status,
            message=stop.message,
            node_prices=best.node_prices,
            constraint_prices=functions.split(best.row_prices),
            reduced_costs=best.reduced_costs,
            primal_residual=best.primal_residual,
            dual_residual=best.dual_residual,
            major_iterations=monitor.major_iterations,
            minor_iterations=self.tally.steps,
            barrier_iterations=monitor.barrier_iterations,
            evaluations=functions.evaluations(),
            seconds=monitor.seconds,
            basis=basis,
            certificate=stop.certificate,
            history=tuple(monitor.history),
            structure=self.start.structure,
            _elimination_order=self.kkt.order,
        )
