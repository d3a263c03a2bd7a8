"""Step 2c of PLA: whether to move to a subproblem's solution, and with what new estimates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from nnclib._checks import Floats

# A step must achieve this share of the decrease that it promised (Armijo's condition).
SUFFICIENT_DECREASE = 1e-4
# A step for feasibility must end within this share of the funnel, which then narrows to the
# midpoint between its old width and the new violation.
SUFFICIENT_FEASIBILITY, NARROWING = 0.99, 0.5
# It may raise the objective by this many typical costs for each typical flow of violation. So no
# step climbs from a feasible point.
DEAREST_VIOLATION = 1e6
# A step that lowers the merit function may raise the objective only this far inside the funnel.
WELL_INSIDE = 0.1
# Newton's basin is taken to begin at this KKT residual, and a step in it to cut that by this.
BASIN, CONTRACTION = 0.1, 0.5
# A rejection multiplies rho by the first, within these limits. An acceptance divides it.
PENALTY_FACTOR, LEAST_PENALTY, MOST_PENALTY = 10.0, 1e-2, 1e6
# The radius becomes these multiples of a rejected and of an accepted step, up to the last.
SHRINKING, GROWTH, LARGEST_RADIUS = 0.4, 2.0, 100.0
# A funnel that has turned back so many steps of descent, with no narrowing between, is too narrow
# to follow the rows' curve. It is widened this many times over, and at most so often.
BLOCKED_STEPS, WIDENING, MOST_WIDENINGS = 5, 100.0, 5
# A restoration phase lets a radius that is below the second grow, to at least the first.
RESTORED_RADIUS, WIDE_RADIUS = 1e-6, 1.0


@dataclass(frozen=True, eq=False)
class Estimates:
    """What PLA carries from one major iteration to the next.

    ``multipliers`` has an entry for each side row, 0 for the linear ones. ``penalty`` is rho, in
    units of a typical cost over a typical flow. No variable may move by more than ``radius``
    times its size. ``funnel`` is the most violation that an accepted point may have, and
    ``best_error`` the least KKT residual so far. ``blocked`` counts the steps of descent that the
    funnel has lately turned back, and ``widenings`` how often that has made it widen.
    """

    multipliers: Floats
    penalty: float
    radius: float
    funnel: float
    best_error: float
    blocked: int = 0
    widenings: int = 0


@dataclass(frozen=True, eq=False)
class Trial:
    """A subproblem's solution, beside the point at which the rows were linearised.

    ``decrease`` is the fall in the objective and ``predicted`` that in the merit function, both
    in units of a typical cost times a typical flow. The violations are norms over the nonlinear
    rows, in typical flows. ``step`` is measured as the radius is. ``error`` is the larger KKT
    residual at the solution, with the subproblem's ``multipliers``. ``explained`` is the largest
    rise in the objective that its slopes at the start of the step could account for, and
    ``violation_price`` the largest that the multipliers and both violations could.
    """

    multipliers: Floats
    decrease: float
    predicted: float
    old_violation: float
    violation: float
    step: float
    error: float
    explained: float = math.inf
    violation_price: float = math.inf


UpdateRule = Callable[[Estimates, Trial], tuple[bool, Estimates]]


def funnel_update(estimates: Estimates, trial: Trial) -> tuple[bool, Estimates]:
    """The default rule: ``(accept, new estimates)``.

    This is the trust-funnel of Gould and Toint (2010), in the form that Kiessling, Leyffer and
    Vanaret (2024) prove convergent. No accepted point lies outside the funnel. A step that
    promises a fall in the objective must deliver some of it, and any other narrows the funnel.
    So either the violation goes to 0, or from some point on the objective falls at every step.

    Two more kinds of step keep convergence quadratic, and leave that argument whole. One lowers
    the merit function and misses only by the price of a small violation; it halves the funnel.
    The other halves the least KKT residual so far. No step passes whose rise in the objective
    shows that its model has failed. And like Ipopt's filter, a funnel that keeps blocking descent
    is reset, a finite number of times.
    """
    funnel = estimates.funnel
    if not (trial.violation <= funnel and -trial.decrease <= trial.explained):
        accept = False
    elif trial.error <= CONTRACTION * min(estimates.best_error, BASIN):
        accept = True
    elif trial.predicted >= trial.old_violation**2:  # the switching condition
        accept = trial.decrease >= SUFFICIENT_DECREASE * trial.predicted
        is_near = trial.violation <= WELL_INSIDE * funnel and trial.violation**2 <= trial.predicted
        if is_near and not accept and -trial.decrease <= trial.violation_price:
            accept, funnel = True, NARROWING * funnel
    else:
        is_worth_it = -trial.decrease <= DEAREST_VIOLATION * trial.old_violation
        if accept := is_worth_it and trial.violation <= SUFFICIENT_FEASIBILITY * funnel:
            funnel = _narrowed(funnel, trial.violation)
    if not accept:
        penalty = min(max(PENALTY_FACTOR * estimates.penalty, LEAST_PENALTY), MOST_PENALTY)
        radius = SHRINKING * min(trial.step, estimates.radius)
        if trial.violation > funnel and trial.decrease > trial.violation**2:
            estimates = _after_blocked_step(estimates)
        return False, replace(estimates, penalty=penalty, radius=radius)
    return True, replace(
        estimates,
        blocked=estimates.blocked if funnel == estimates.funnel else 0,
        multipliers=trial.multipliers,
        penalty=estimates.penalty / PENALTY_FACTOR,
        radius=max(estimates.radius, min(GROWTH * trial.step, LARGEST_RADIUS)),
        funnel=funnel,
        best_error=min(estimates.best_error, trial.error),
    )


def after_restoration(estimates: Estimates, violation: float) -> Estimates:
    """The estimates at the point where a restoration phase has ended."""
    radius = max(estimates.radius, min(GROWTH * estimates.radius, WIDE_RADIUS), RESTORED_RADIUS)
    return replace(estimates, radius=radius, funnel=_narrowed(estimates.funnel, violation))


def _after_blocked_step(estimates: Estimates) -> Estimates:
    if estimates.blocked + 1 < BLOCKED_STEPS or estimates.widenings == MOST_WIDENINGS:
        return replace(estimates, blocked=estimates.blocked + 1)
    funnel = max(estimates.funnel, min(WIDENING * estimates.funnel, 1.0))
    return replace(estimates, funnel=funnel, blocked=0, widenings=estimates.widenings + 1)


def _narrowed(funnel: float, violation: float) -> float:
    return violation + NARROWING * (funnel - violation)
