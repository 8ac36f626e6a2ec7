"""The rule of sale applied to each free VMI, where a look-up among the cutoffs will not do.

That is where the VMI that they give is one that the request avoids, or has slowed since the plan.
"""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policy.market import Market
from policy.selling import Offer
from policy.units import ROUNDING, Floats, Indices, urgency_of

GENEROUS = 1 + ROUNDING
"""A request exactly on a cutoff is accepted, whichever way it was rounded."""
_TIE = 1e-9
"""Of a QoE. A price is a sum of hundreds of terms, and is not more exact than this."""


def on_offer(market: Market, cutoffs: Floats, indices: Indices) -> NDArray[np.bool_]:
    """No stated deadline gets a VMI whose cutoff is a faster one's, or is more than it serves."""
    offered: NDArray[np.bool_] = cutoffs * GENEROUS < np.append(np.inf, cutoffs[:-1])
    if market.deadlines == "hard":
        offered &= cutoffs <= market.qualities[indices] * GENEROUS
    return offered


class PriceRows(NamedTuple):
    """Free VMIs in the plan's order, with their unscaled prices."""

    indices: Indices
    delays_ms: Floats
    qualities: Floats
    cutoffs: Floats
    prices: Floats

    def slowed(self, market: Market, slowed_ms: Mapping[int, float]) -> "PriceRows":
        """A price falls with the quality, so whoever would have bought the VMI still does."""
        if not slowed_ms:
            return self
        every_ms = market.delay_array_ms.copy()
        every_ms[list(slowed_ms)] = list(slowed_ms.values())
        delays_ms = every_ms[self.indices]
        share = (self.delays_ms / delays_ms) ** (1 / market.eta)
        rows = self._replace(
            delays_ms=delays_ms, qualities=self.qualities * share, prices=self.prices * share
        )
        return rows._only(delays_ms < np.inf)

    def without(self, avoid: Collection[int]) -> "PriceRows":
        return self._only(np.isin(self.indices, list(avoid), invert=True)) if avoid else self

    def choose(
        self, market: Market, deadline_ms: float, prefer: Literal["speed", "price"]
    ) -> Offer | None:
        fits = self.delays_ms <= deadline_ms
        qoes = self.qualities * urgency_of(deadline_ms, market.eta)
        if prefer == "price":
            rows = self._only(fits)
            as_planned = rows.delays_ms == market.delay_array_ms[rows.indices]
            offered = ~as_planned
            offered[as_planned] = on_offer(
                market, rows.cutoffs[as_planned], rows.indices[as_planned]
            )
            places = np.flatnonzero(fits)[offered]
            gains, prices = -self.prices, self.prices
        else:
            gains, prices = qoes - self.prices, np.minimum(self.prices, qoes)
            places = np.flatnonzero((fits | (market.deadlines == "soft")) & (gains >= -_TIE * qoes))
        if not len(places):
            return None
        tied = places[gains[places] >= gains[places].max() - _TIE * qoes[places]]
        at = tied[self.delays_ms[tied].argmin()]
        price = market.in_money(prices.item(at))
        return Offer(self.indices.item(at), price, qoes.item(at), fits.item(at))

    def _only(self, kept: NDArray[np.bool_]) -> "PriceRows":
        return PriceRows._make(column[kept] for column in self)
