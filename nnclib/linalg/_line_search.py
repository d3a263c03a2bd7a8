"""Backtracking line search with quadratic and cubic fits."""

import math
from collections.abc import Callable
from typing import Any

from nnclib._jit.kernel import jitable, kernel

# The share of the predicted decrease that a step must achieve (Armijo's condition).
SUFFICIENT_DECREASE = 1e-4
# A step that achieves this share has met no curvature yet, so a longer one is tried.
NEARLY_LINEAR = 0.9
MOST_TRIALS = 60


@kernel
def fit_step(slope: float, step: float, rise: float, last_step: float, last_rise: float) -> float:
    """The next trial after ``step`` failed: the minimiser of a fit, within 0.1 to 0.5 of it.

    ``rise`` is ``f(step) - f(0)`` and ``slope`` is ``f'(0)``. The fit is quadratic when
    ``last_step`` is 0, and otherwise the cubic that also passes through the earlier trial. A
    ``rise`` that is not finite halves the step. It costs O(1).

    >>> fit_step(-2.0, 4.0, 8.0, 0.0, 0.0)  # f(t) = t**2 - 2*t
    1.0
    """
    if not math.isfinite(rise):
        return 0.5 * step
    square, cube = (rise - slope * step) / step**2, 0.0
    if last_step > 0.0 and math.isfinite(last_rise):
        cube = (square - (last_rise - slope * last_step) / last_step**2) / (step - last_step)
        square -= cube * step
    best = -slope / (square + math.sqrt(max(square**2 - 3.0 * cube * slope, 0.0)))
    return max(best, 0.1 * step) if best < 0.5 * step else 0.5 * step


@jitable
def line_search(
    fun: Callable[..., float],
    value: float,
    slope: float,
    longest: float = math.inf,
    noise: float = 0.0,
    args: tuple[Any, ...] = (),
) -> tuple[float, float]:
    """Find a step in ``(0, longest]`` that lowers ``fun`` enough: ``(step, fun(step))``.

    ``value`` and ``slope`` are ``fun(0)`` and ``fun'(0)``. The first trial is
    ``min(1, longest)``. It is cut back by ``fit_step`` until
    ``fun(step) <= value + 1e-4 * step * slope + noise``, where ``noise`` allows for rounding in
    ``fun``; NaN and infinity count as too long. A first trial that meets no curvature is
    lengthened instead. The step is 0 if none is found in 60 calls.

    Each call is ``fun(step, *args)``. From ``@njit`` code, pass a jitted ``fun``, and your arrays
    and blocks in the tuple ``args``.

    >>> line_search(lambda t: (4 * t - 1) ** 2, 1.0, -8.0)
    (0.25, 0.0)
    """
    if not (slope <= 0.0 and longest >= 0.0):
        raise ValueError("line_search needs a slope of at most 0 and a longest step of at least 0")
    step, last_step, last_rise = min(1.0, longest), 0.0, 0.0
    for _ in range(MOST_TRIALS):
        trial = fun(step, *args)
        if math.isfinite(trial) and trial <= value + SUFFICIENT_DECREASE * step * slope + noise:
            break
        shorter = fit_step(slope, step, trial - value, last_step, last_rise)
        step, last_step, last_rise = shorter, step, trial - value
    else:
        return 0.0, value
    for _ in range(MOST_TRIALS if last_step == 0.0 else 0):
        if step == longest or trial >= value + NEARLY_LINEAR * step * slope - noise:
            break
        longer = min(4.0 * step, longest)
        further = fun(longer, *args)
        if not (math.isfinite(further) and further < trial):
            break
        step, trial = longer, further
    return step, trial
