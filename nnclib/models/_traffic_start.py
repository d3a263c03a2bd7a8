"""A start for a traffic equilibrium with no limits: flows, a basis and prices from bushes."""

from collections.abc import Callable

import numpy as np

from nnclib.linalg import typical_magnitude
from nnclib.models._bushes import NO_ARC, Bushes
from nnclib.solvers import Basis, WarmStart

# No route is to save over this share of tol, in typical link costs. Rounding sets the second limit.
MARGIN, LEAST_AIM = 1e-2, 1e-13
# Between two growths, flow moves this many times in each bush whose routes differ by so large a
# share of the worst difference.
SWEEPS, NOTABLE = 12, 0.02
# The rest is left to the solver once so many growths have not halved that difference.
PATIENCE = 15


def bush_start(bushes: Bushes, tol: float, poll: Callable[[], None]) -> WarmStart | None:
    """None if some trips have no route, or a cost has overflowed."""
    for origin in range(bushes.n_origins):
        poll()
        if not bushes.plant(origin):
            return None
    n_links, worst, least, aim, idle = len(bushes.cost), np.inf, np.inf, 0.0, 0
    while worst > aim and idle < PATIENCE:
        aim = max(MARGIN * tol, LEAST_AIM) * typical_magnitude(bushes.cost)
        worst = _improve(bushes, aim, poll)
        bushes.add_up()
        if not np.isfinite(bushes.cost @ bushes.x[:n_links]):
            return None
        least, idle = (worst, 0) if worst < 0.5 * least else (least, idle + 1)
    for origin in range(bushes.n_origins):
        bushes.label(origin)
    is_basic = np.arange(len(bushes.x)) < n_links
    is_basic[bushes.cheapest[bushes.cheapest != NO_ARC]] = True
    basis = Basis(is_basic, (np.zeros(n_links, bool),), bushes.cheapest == NO_ARC)
    return WarmStart(bushes.x, basis, (-bushes.cost,), -bushes.distance)


def _improve(bushes: Bushes, aim: float, poll: Callable[[], None]) -> float:
    """Grow each bush and move flow. Return the most that any trip could have saved before."""
    excess = np.empty(bushes.n_origins)
    for origin in range(bushes.n_origins):
        poll()
        excess[origin] = max(bushes.grow(origin), bushes.equilibrate(origin, MARGIN * aim))
    worst = float(excess.max(initial=0.0))
    for _ in range(SWEEPS):
        poll()
        for origin in np.flatnonzero(excess > max(NOTABLE * worst, aim)).tolist():
            excess[origin] = bushes.equilibrate(origin, MARGIN * aim)
    return worst
