"""The price of emissions at which bushes keep to a cap, by the secant method."""

import numpy as np

from nnclib.models._bushes import Bushes
from nnclib.models._emissions import Emissions

# The price moves once a round has changed the emissions by less than this share of their miss.
SETTLED = 0.1
# The first price adds this share to what drivers pay. Each is at most this many times the last.
FIRST_SHARE, MOST_GROWTH = 0.05, 4.0
# The cap is given up once the price would add this many times what they first paid.
HOPELESS = 1e3


class Levy:
    """Charges each link of ``bushes`` the ``price`` of what one more vehicle emits."""

    def __init__(self, bushes: Bushes, emissions: Emissions, cap: float, price: float) -> None:
        self._bushes, self._emissions, self._cap = bushes, emissions, cap
        self._flow = bushes.x[: len(bushes.cost)]
        self.price, self._last_excess, self._response, self._par = price, np.inf, 0.0, 0.0
        self._settled: tuple[float, float] | None = None  # a price, and the excess under it

    def update(self) -> float:
        """Renew the charges, and return the share by which the cap is missed. NaN to give up."""
        amounts = self._emissions.amount(self._flow)
        excess, total = float(amounts.sum()) - self._cap, float(np.abs(amounts).sum()) or 1.0
        miss = abs(excess) if self.price else max(excess, 0.0)
        self._par = self._par or float(self._bushes.cost @ self._flow) / total
        if abs(excess - self._last_excess) < SETTLED * miss:
            self._move_price(excess)
        self._last_excess = excess
        return miss / total if self.charge() and self.price <= HOPELESS * self._par else np.nan

    def charge(self) -> bool:
        """Linearise the charges at the present flows. False if one should be negative."""
        bushes, marginal = self._bushes, self.price * self._emissions.marginal(self._flow)
        bushes.levy_slope[:] = np.maximum(self.price * self._emissions.curvature(self._flow), 0.0)
        bushes.levy[:] = marginal - bushes.levy_slope * self._flow
        bushes.add_up()
        return not marginal.min(initial=0.0) < 0.0

    def _move_price(self, excess: float) -> None:
        price, earlier, self._settled = self.price, self._settled, (self.price, excess)
        if earlier and (earlier[1] - excess) * (price - earlier[0]) > 0.0:
            self._response = (earlier[1] - excess) / (price - earlier[0])
        highest = max(MOST_GROWTH * price, FIRST_SHARE * self._par)
        wanted = price + excess / self._response if self._response else np.sign(excess) * highest
        self.price = min(max(wanted, 0.0), highest)
