"""What requests would pay each pool, and the prices that suit the pool best at its costs.

A request's ask for a pool is the pool's worth to it, less what it could keep by going elsewhere.
Asks are counted by service and pool on a ladder of prices, each at the rung below it.
"""

from typing import NamedTuple

import numpy as np

from policy.pools.layout import Layout
from policy.pools.sample import Kinds, Sample, Singles
from policy.units import Floats, Indices

_MOST_RUNGS, _FEWEST_RUNGS = 192, 48
"""The most leaves rungs about 3% apart, which is then the most that a price gives away."""
_RARE = 0.002
"""So that a stray deadline cannot stretch the ladder, it leaves out this share at each end."""
_UNDER_WORTH = 4
"""Asks are under worths, so the ladder goes on down to this many times less than the least."""
_JUST_UNDER = 1 - 1e-4
"""The top rung is this near the top worth, so that rounding cannot put the worth beneath it."""


class Trade(NamedTuple):
    """By service and state, in a mean hold. A price is NaN where the pool would rather not sell."""

    prices: Floats
    sales: Floats
    income: Floats
    """For QoE the asks that are met, and for revenue the prices less other pools' margins."""


class Asks:
    def __init__(self, layout: Layout, sample: Sample, cells: int) -> None:
        self._pool = layout.pool_of_state
        self._for_revenue = layout.site.market.objective == "revenue"
        services, pools = layout.slowest_ms.shape
        rungs = min(max(cells // (services * len(self._pool)), _FEWEST_RUNGS), _MOST_RUNGS)
        least, most = sample.worth_ranges(_RARE)
        self.units: Floats = most * _JUST_UNDER
        """By service, the top rung. Single precision holds amounts in these units at any scale."""
        self.top_worth = float(most[np.unique(sample.kinds.services)].max())
        self._log_steps: Floats = np.log(_UNDER_WORTH * most / least) / (rungs - 2)
        self._ladders = self.units[:, None] * np.exp(self._log_steps[:, None] * range(1 - rungs, 1))
        self._ladders[:, 0] = 0.0
        self._states = [np.flatnonzero(ms[self._pool] < np.inf) for ms in layout.slowest_ms]
        self._loads = np.zeros((services, pools, rungs))
        self._amounts = np.zeros((services, pools, rungs))
        """Each load times the margin that it would leave elsewhere, or for QoE times its ask."""

    def blend_in(
        self, weight: float, kinds: Kinds, asks: Singles, loads: Floats, margins: Singles
    ) -> None:
        """Each array is by request and pool, or is a column. Asks and margins are in `units`."""
        _, pools, rungs = self._loads.shape
        services = kinds.services[:, None]
        units = self.units[services]
        asks = np.minimum(asks, (kinds.max_prices[:, None] / units).astype(np.float32))
        places = np.log(np.maximum(asks, np.finfo(np.float32).tiny))
        places /= self._log_steps.astype(np.float32)[services]
        cells = (places + (rungs - 1)).clip(0, rungs - 1).astype(np.intp)
        cells += np.arange(pools) * rungs
        cells += services * (pools * rungs)
        loads = (weight * loads) * (asks > 0)
        amounts = loads * (margins if self._for_revenue else asks)
        amounts *= units
        for totals, new in ((self._loads, loads), (self._amounts, amounts)):
            totals *= 1 - weight
            totals += np.bincount(cells.ravel(), new.ravel(), totals.size).reshape(totals.shape)

    def best_trade(self, costs: Floats) -> Trade:
        trade = Trade(*np.zeros((3, len(self._ladders), len(costs))))
        best = self._most_revenue if self._for_revenue else self._most_qoe
        for service, states in enumerate(self._states):
            prices, sales, income = best(service, self._pool[states], costs[states])
            gains = income > sales * costs[states]
            trade.prices[service, states] = np.where(gains, prices, np.nan)
            trade.sales[service, states] = sales * gains
            trade.income[service, states] = income * gains
        return trade

    def _most_qoe(self, service: int, pools: Indices, costs: Floats) -> Trade:
        """The price is the cost. The rung that it falls in sells if its mean ask is no less."""
        loads, asked = self._loads[service], self._amounts[service]
        rungs = self._ladders[service, 1:].searchsorted(costs)
        too_low = asked[pools, rungs] < loads[pools, rungs] * costs
        rungs = np.minimum(rungs + too_low, loads.shape[1] - 1)
        return Trade(costs, _from_the_top(loads)[pools, rungs], _from_the_top(asked)[pools, rungs])

    def _most_revenue(self, service: int, pools: Indices, costs: Floats) -> Trade:
        ladder, unit = self._ladders[service], self.units[service]
        buyers = _from_the_top(self._loads[service])
        income = buyers * ladder - _from_the_top(self._amounts[service])
        gains = (income / unit).astype(np.float32)[pools]
        gains -= buyers.astype(np.float32)[pools] * (costs / unit).astype(np.float32)[:, None]
        rungs = gains.argmax(axis=1)
        return Trade(ladder[rungs], buyers[pools, rungs], income[pools, rungs])


def _from_the_top(amounts: Floats) -> Floats:
    """By pool and rung, the sum of that rung and those above it."""
    return np.cumsum(amounts[:, ::-1], axis=1)[:, ::-1]
