"""What a start hands to ASA or PLA, beside the point and basis that it leaves in the QP."""

from dataclasses import dataclass

from nnclib._checks import Floats
from nnclib.solvers._kkt.residuals import Iterate

# The first and largest trust radius, in units of each variable's size.
WIDEST_RADIUS = 10.0
# A start can hide a saddle point on a bound, so up to this many variables ASA or PLA tests for one.
# Beyond, the start's own inertia stands, and lets pass this share of the natural curvature.
CHEAP_TO_TEST, FLAT = 500, 1e-4
# A reduced cost below this many times tol, of the variable's slope, does not hold it on its bound.
# The barrier's prices come from inside the bounds, and those of a large warm start came from there.
UNHELD, UNHELD_IF_CENTRAL = 100.0, 1.0


@dataclass(frozen=True, eq=False)
class Start:
    """Estimates of the rows' prices, how far the first step may go, and what is known there."""

    multipliers: Floats
    radius: float = WIDEST_RADIUS
    is_near_solution: bool = False
    is_curvature_checked: bool = False
    optimum: Iterate | None = None
    """The starting point with prices that already satisfy the KKT conditions, if it has any."""
