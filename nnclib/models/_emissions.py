"""A cap on what all traffic emits, under an average-speed model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nnclib.models._rows import Floats
from nnclib.models._traffic_case import TrafficCase, TravelTimes, as_column


@dataclass(frozen=True, kw_only=True, eq=False)
class EmissionsCap:
    """Total emissions may not exceed ``limit``. An infinite limit only measures them.

    Per unit of length, a vehicle emits ``sum(factor * speed**k for k, factor in
    factors.items())``, where speed is a link's length over its congested time. So ``{-1: a, 0:
    b}`` is ``a`` per unit of time plus ``b`` per unit of length. A factor may be one number a
    link. A link with no length or no time has no speed, and only the powers -1 and 0 count there.
    """

    limit: float
    factors: Mapping[float, ArrayLike]

    def __post_init__(self) -> None:
        if not self.limit > -np.inf:
            raise ValueError(f"the emissions limit is {self.limit}, but must be a number")
        if not self.factors:
            raise ValueError("factors needs at least one power of speed, as in {-1: 2.0, 0: 0.1}")


class Emissions:
    """Each link's emissions ``flow * rate(time(flow))``, with their exact derivatives."""

    def __init__(self, cap: EmissionsCap, case: TrafficCase) -> None:
        self._times = TravelTimes(case)
        has_time = self._times.least > 0
        # With speed = length / time, each term of the rate is weight * time**exponent.
        k = np.array(list(cap.factors), dtype=float)[:, None]
        factor = np.array([as_column("a factor", f, len(has_time)) for f in cap.factors.values()])
        if not (np.isfinite(k).all() and np.isfinite(factor).all()):
            raise ValueError("the emission factors and their powers must be finite")
        counts = (has_time & (case.length > 0)) | (k == 0) | ((k == -1) & has_time)
        self._weight = counts * factor * case.length ** np.where(counts, k + 1, 0.0)
        self._exponent = -k
        self._base = np.where(has_time, self._times.least, 1.0)

    def _rates(self, flow: Floats) -> tuple[Floats, Floats, Floats]:
        """The rate's terms, the time t, and ``flow * t' / t``."""
        delay = self._times.delay(flow)
        time = self._base + delay
        return self._weight * time**self._exponent, time, self._times.power * delay / time

    def amount(self, flow: Floats) -> Floats:
        """What each link's traffic emits."""
        return flow * self._rates(flow)[0].sum(axis=0)

    def marginal(self, flow: Floats) -> Floats:
        """What one more vehicle adds, counting the others that it slows."""
        terms, _, elasticity = self._rates(flow)
        return (terms * (1 + self._exponent * elasticity)).sum(axis=0)

    def curvature(self, flow: Floats) -> Floats:
        """The derivative of ``marginal``."""
        terms, time, elasticity = self._rates(flow)
        growth = 1 + self._times.power + (self._exponent - 1) * elasticity
        return (terms * self._exponent * growth).sum(axis=0) * self._times.slope(flow) / time
