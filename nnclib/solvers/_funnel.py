"""Step 2c of PLA: whether to move to a subproblem's solution, and with what new estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from nnclib._checks import Floats


@dataclass(frozen=True, eq=False)
class Estimates:
    """What PLA carries from one major iteration to the next.

    ``multipliers`` has an entry for each side row, 0 for the linear ones. ``penalty`` is rho, in
    units of a typical cost over a typical flow. No variable may move by more than ``radius``
    times its size. ``funnel`` is the most violation that an accepted point may have, and
    ``best_error`` the least KKT residual so far.
    """

    multipliers: Floats
    penalty: float
    radius: float
    funnel: float
    best_error: float


@dataclass(frozen=True, eq=False)
class Trial:
    """A subproblem's solution, beside the point at which the rows were linearised.

    ``decrease`` is the fall in the objective and ``predicted`` that in the merit function, both
    in units of a typical cost times a typical flow. The violations are norms over the nonlinear
    rows, in typical flows. ``step`` is measured as the radius is. ``error`` is the larger KKT
    residual at the solution, with the subproblem's ``multipliers``.
    """

    multipliers: Floats
    decrease: float
    predicted: float
    old_violation: float
    violation: float
    step: float
    error: float


UpdateRule = Callable[[Estimates, Trial], tuple[bool, Estimates]]


def funnel_update(estimates: Estimates, trial: Trial) -> tuple[bool, Estimates]:
    """The default rule: ``(accept, new estimates)``.

    A step that promises a fall in the objective must deliver some of it. Any other must narrow
    the funnel around the feasible set (Gould and Toint, 2010), as must one that lowered the merit
    function, and missed only by the price of a small violation. A step that halves the least KKT
    residual passes regardless, which keeps convergence quadratic. Success takes the subproblem's
    multipliers and relaxes rho and the radius; failure tightens both.
    """
    funnel = estimates.funnel
    if not trial.violation <= funnel:
        accept = False
    elif trial.error <= 0.5 * estimates.best_error:
        accept = True
    elif trial.predicted >= trial.old_violation**2:
        accept = trial.decrease >= 1e-4 * trial.predicted
        is_near = trial.violation <= 0.1 * funnel and trial.violation**2 <= trial.predicted
        if is_near and not accept:
            accept, funnel = True, 0.5 * funnel
    elif accept := trial.violation <= 0.99 * funnel:
        funnel = 0.5 * (funnel + trial.violation)
    if not accept:
        penalty = min(max(10 * estimates.penalty, 1e-2), 1e6)
        radius = 0.4 * min(trial.step, estimates.radius)
        return False, replace(estimates, penalty=penalty, radius=radius)
    return True, Estimates(
        multipliers=trial.multipliers,
        penalty=0.1 * estimates.penalty,
        radius=max(estimates.radius, min(2 * trial.step, 100.0)),
        funnel=funnel,
        best_error=min(estimates.best_error, trial.error),
    )
