"""Noticing that a warm start lies too near its bounds for the change that it must follow.

A change in a few rows hardly raises the first products. But if it drives their prices far, as a
peak beyond all capacity does, each bound on the way cuts a step short. A cold start passes them.
"""

from nnclib.solvers._start.barrier.iterate import STRAINED
from nnclib.solvers._start.barrier.stepper import JAMMED, Stepper

# The way left is long while some row misses by this share of its size.
FAR_OFF = 0.03


def is_jammed(stepper: Stepper) -> bool:
    """Whether the last step was short because the prices have far to go."""
    iterate, is_short = stepper.iterate, stepper.search.length < JAMMED
    return is_short and iterate.primal_error > FAR_OFF and iterate.strain > STRAINED
