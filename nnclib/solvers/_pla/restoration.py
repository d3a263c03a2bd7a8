"""What PLA does when a linearisation has no feasible point: let the nonlinear rows stretch."""

from nnclib._checks import Floats
from nnclib.solvers._asa.feasibility import feasible_point, release_rows, shake
from nnclib.solvers._asa.merit import Violation
from nnclib.solvers._asa.solver import Minimizer
from nnclib.solvers._evaluation.functions import Point
from nnclib.solvers._kkt.certificates import explain_local_infeasibility
from nnclib.solvers._pla.subproblem import linearize, violation_of
from nnclib.solvers._run import Run

# The elastic phase ends once it has cut the violation to this share.
ENOUGH = 0.3
# Where the violation has no slope, points this far off are tried before giving up.
SHAKES = (1e-2, 0.3, 1.0)


def reduce_violation(
    run: Run, minimizer: Minimizer, point: Point, weights: Floats, funnel: float
) -> Point:
    """Minimise the violation over the linear constraints alone, until it is much smaller."""
    run.monitor.stage = "elastic"
    point = _relax(run, point)
    merit, goal = Violation(run, weights), ENOUGH * min(violation_of(point, weights), funnel)
    least = point
    for attempt, radius in enumerate((0.0, *SHAKES)):
        if radius:
            _relax(run, least)
            shake(run, radius, attempt)
            if not (point := run.here()).is_finite:
                continue
        point = _minimize(run, minimizer, merit, point, goal**2 / 2)
        if (
            violation_of(point, weights) <= goal
            or run.primal_residual(point) <= 0.1 * run.options.tol
        ):
            run.monitor.stage = "PLA"
            return point
        if violation_of(point, weights) < violation_of(least, weights):
            least = point
    if run.primal_residual(least) <= run.options.tol:
        run.record("elastic", run.assess(least))
        run.finish("The rows' linearisations have no common point here")
    explain_local_infeasibility(run, least, weights)


def _relax(run: Run, point: Point) -> Point:
    """Free the violated rows and the equations. Inequalities that hold stay, linearised."""
    functions, workspace = run.functions, run.workspace
    linearize(run, point)
    is_equation = functions.is_nonlinear & (functions.lower == functions.upper)
    release_rows(run, is_equation | (point.violation != 0))
    workspace.x[workspace.slacks] = point.activity * workspace.row_scale
    if run.restore_feasibility() and run.here(point).is_finite:
        return run.here(point)
    release_rows(run, functions.is_nonlinear)
    return feasible_point(run)


def _minimize(run: Run, minimizer: Minimizer, merit: Violation, point: Point, goal: float) -> Point:
    """Run ASA on the violation, linearising again after each step, until ``goal`` or no slope."""
    tol, slow, is_finished = run.options.tol, 0, False

    def is_done(point: Point, residual: float, searches: int) -> bool:
        nonlocal is_finished
        is_finished = merit.value(point) <= goal or residual <= tol
        return is_finished or searches == minimizer.direction.searches_per_linearization

    while slow < 5:
        before = merit.value(point)
        point = minimizer.minimize(merit, point, tol, is_done)
        if is_finished:
            break
        run.record("elastic", run.assess(point))
        run.monitor.count_major(1000)
        slow = slow + 1 if merit.value(point) > (1 - 1e-6) * before else 0
        point = _relax(run, point)
    return point
