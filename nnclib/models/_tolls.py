"""Tolls that keep bushes within the links' limits, by the method of multipliers.

If the limits cannot be kept the tolls grow for ever, and their growth proves as much.
"""

import numpy as np

from nnclib.linalg import largest_magnitude, typical_magnitude
from nnclib.models._bushes import Bushes
from nnclib.models._rows import Floats
from nnclib.solvers import Infeasibility

# A link is full at this share of its limit.
FULL = 0.999
# An excess as large as a link's limit is first charged so many typical costs. A limit counts as at
# least this share of a typical flow.
FIRST_PENALTY, LEAST_LIMIT = 20.0, 0.1
# That charge changes by this factor at a time, between these limits. Stiff links slow the routes
# down, so it falls if their error is this many times that of the limits.
PENALTY_STEP, LEAST_PENALTY, MOST_PENALTY, ROUTES_LAG = 4.0, 1.0, 1e3, 50.0
# These shares of the largest growth are taken off all, in turn, so that a proof names few links.
CUTOFFS = 0.9, 0.5, 0.1, 0.0


class Tolls:
    """Sets the charges of ``bushes``. A full link is first charged up to its ``earlier_cost``.

    ``stiffness`` is the charge, in typical costs, for an excess as large as the limit.
    """

    def __init__(self, bushes: Bushes, earlier_cost: Floats) -> None:
        self._bushes, self._links = bushes, np.flatnonzero(bushes.limit < np.inf)
        self._limit, self.stiffness, self._flow = bushes.limit[self._links], FIRST_PENALTY, 0.0
        is_full = bushes.x[: len(bushes.cost)] >= FULL * bushes.limit
        bushes.toll[:] = np.maximum(earlier_cost - bushes.cost, 0.0) * is_full
        bushes.add_up()
        self._earlier = bushes.toll[self._links]

    def begin(self) -> None:
        """Set the penalties, once the bushes are planted."""
        bushes = self._bushes
        self._flow = typical_magnitude(bushes.x[: len(bushes.cost)])
        size = np.maximum(self._limit, LEAST_LIMIT * self._flow)
        bushes.penalty[self._links] = FIRST_PENALTY * typical_magnitude(bushes.cost) / size
        bushes.add_up()

    def update(self) -> float:
        """Make each charge the toll. Return the worst miss of a limit, in typical flows."""
        bushes, links = self._bushes, self._links
        toll, penalty = bushes.toll[links], bushes.penalty[links]
        bushes.toll[links] = np.maximum(toll + penalty * (bushes.x[links] - self._limit), 0.0)
        bushes.add_up()
        return largest_magnitude((bushes.toll[links] - toll) / penalty) / (self._flow or 1.0)

    def balance(self, miss: float, saving: float) -> None:
        """Raise the penalties if the limits lag, and lower them if the routes lag far more."""
        stiffness = self.stiffness
        if miss >= saving:
            stiffness = min(stiffness * PENALTY_STEP, MOST_PENALTY)
        elif saving >= ROUTES_LAG * miss:
            stiffness = max(stiffness / PENALTY_STEP, LEAST_PENALTY)
        self._bushes.penalty[:] *= stiffness / self.stiffness
        self.stiffness = stiffness
        self._bushes.add_up()

    def certificate(self, tol: float) -> Infeasibility | None:
        """Weights on the links such that even the lightest routes outweigh the limits, if any.

        They are sought in the tolls' growth since the last call.
        """
        tolls = self._bushes.toll[self._links]
        growth, self._earlier = np.maximum(tolls - self._earlier, 0.0), tolls
        for cutoff in CUTOFFS if growth.any() else ():
            if proof := self._weigh(np.maximum(growth / growth.max() - cutoff, 0.0), tol):
                return proof
        return None

    def _weigh(self, limited: Floats, tol: float) -> Infeasibility | None:
        weights = np.zeros(len(self._bushes.cost))
        weights[self._links] = limited
        distance = self._bushes.distances(weights)
        shortfall = float(-self._bushes.supply @ distance - limited @ self._limit)
        is_proof = shortfall > tol * self._flow * limited.sum()
        return Infeasibility(-distance, (-weights,), shortfall) if is_proof else None
