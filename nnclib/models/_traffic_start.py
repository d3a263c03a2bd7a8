"""A start for a traffic equilibrium: flows, a basis and prices from bushes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnclib.linalg import typical_magnitude
from nnclib.models._bushes import NO_ARC, Bushes
from nnclib.models._levy import Levy
from nnclib.models._rows import Floats
from nnclib.models._tolls import Tolls
from nnclib.solvers import Basis, Infeasibility, WarmStart

# No route is to save over this share of tol, in typical link costs. Rounding sets the second limit.
MARGIN, LEAST_AIM = 1e-2, 1e-13
# Between two growths, flow moves this many times in each bush whose routes differ by so large a
# share of the worst difference.
SWEEPS, NOTABLE = 12, 0.02
# The rest is left to the solver once so many growths have not halved that difference.
PATIENCE = 60
# Each time that so many have not, and a limit is missed, a proof is sought that it must be, and the
# penalties are set anew.
TOLL_PATIENCE = 4


def bush_start(
    bushes: Bushes, levy: Levy | None, earlier_cost: Floats, tol: float, poll: Callable[[], None]
) -> WarmStart | Infeasibility | None:
    """A start, or weights to prove the limits too tight. None if routes or the cap defeat it."""
    if levy:
        levy.charge()
    tolls = Tolls(bushes, earlier_cost)
    for origin in range(bushes.n_origins):
        poll()
        if not bushes.plant(origin):
            return None
    tolls.begin()
    n_links, aim = len(bushes.cost), max(MARGIN * tol, LEAST_AIM)
    error, least, idle = np.inf, np.inf, 0
    while error > aim and idle < PATIENCE:
        typical = typical_magnitude(bushes.cost) or 1.0
        saving = _improve(bushes, aim * typical, poll) / typical
        miss, excess = tolls.update(), levy.update() if levy else 0.0
        error = max(saving, tolls.stiffness * miss, excess)
        if not np.isfinite(excess + bushes.cost @ bushes.x[:n_links]):
            return None
        least, idle = (error, 0) if error < 0.5 * least else (least, idle + 1)
        if idle and idle % TOLL_PATIENCE == 0 and miss > aim:
            if proof := tolls.certificate(tol):
                no_cap = (np.zeros(1),) if levy else ()
                return replace(proof, constraint_weights=(*proof.constraint_weights, *no_cap))
            tolls.balance(miss, saving)
    return _with_basis(bushes, levy)


def _with_basis(bushes: Bushes, levy: Levy | None) -> WarmStart:
    """The totals are basic, even on their limits, and so is each origin's tree of best routes."""
    n_links, x = len(bushes.cost), bushes.x.copy()
    for origin in range(bushes.n_origins):
        bushes.label(origin)
    x[:n_links] = np.where(bushes.toll > 0.0, bushes.limit, x[:n_links])
    is_basic = np.arange(len(x)) < n_links
    is_basic[bushes.cheapest[bushes.cheapest != NO_ARC]] = True
    rows, prices = [np.zeros(n_links, bool)], [-bushes.cost]
    if levy:
        rows.append(np.ones(1, bool))
        prices.append(np.array([-levy.price]))
    basis = Basis(is_basic, tuple(rows), bushes.cheapest == NO_ARC)
    return WarmStart(x, basis, tuple(prices), -bushes.distance)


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
