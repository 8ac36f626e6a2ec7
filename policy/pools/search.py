"""Finding each pool's prices, given what the other pools offer the same requests.

Each pool is solved as if it stood alone, against the asks that the others leave it. A round:

1. Draws requests from the sample, and for each a state of every pool, independently.
2. Works out each request's ask for each pool: its worth there, less what it could keep elsewhere.
3. Blends those asks with the earlier rounds'. All the pools move at once, and without this they
   would chase each other's last prices.
4. Solves each pool's steady equations, for its prices and for how often it is in each state.

For QoE, a price is what the VMI would have given to later requests. For revenue it is the ask at
which the pool gains most, after that cost and the margin that another pool would have made.
"""

from typing import NamedTuple

import numpy as np

from policy.pools.chains import Chains
from policy.pools.layout import Layout
from policy.pools.sample import Kinds, Sample, Singles
from policy.units import Floats, Indices

_STEPS = 160
_QUANTILES = 64


class Effort(NamedTuple):
    rounds: int
    pairs: int
    """Of a request and a pool, in each round."""


QUICK, THOROUGH = Effort(6, 60_000), Effort(60, 800_000)
_FEWEST_DRAWN, _MOST_DRAWN = 64, 4096


class Earnings(NamedTuple):
    """By service and pool, in money for an hour, with each lease paying once."""

    revenue: Floats
    worth: Floats


class PriceSearch:
    def __init__(self, layout: Layout, sample: Sample, effort: Effort) -> None:
        self._layout, self._sample, self._chains = layout, sample, Chains(layout)
        self._effort, self._rng = effort, np.random.default_rng(0)
        self._for_revenue = layout.site.market.objective == "revenue"
        pools, services, states = len(layout.pools), len(layout.services), len(layout.pool_of_state)
        self._drawn = min(max(effort.pairs // pools, _FEWEST_DRAWN), _MOST_DRAWN)
        kinds = sample.kinds
        worths = np.minimum(sample.best_worths(kinds), kinds.max_prices)
        self._units, self._log_steps = np.ones(services), np.ones(services)
        for service in np.unique(kinds.services):
            own = (kinds.services == service) & (worths > 0)
            if own.any():
                low, high = np.quantile(
                    worths[own], (0.02, 0.999), weights=kinds.loads[own], method="inverted_cdf"
                )
                self._units[service] = high
                self._log_steps[service] = np.log(8 * high / low) / (_STEPS - 2)
        self._ladder = np.exp(self._log_steps[:, None] * np.arange(1 - _STEPS, 1))
        self._ladder *= self._units[:, None] * (1 - 1e-4)
        self._ladder[:, 0] = 0.0
        self._asks = np.zeros((2, services, pools, _STEPS))
        self.costs = np.zeros(states)
        self.prices = np.zeros((services, states))
        self._time_shares = np.zeros(states)

    def run(self) -> None:
        kinds = self._sample.draw(self._rng, self._drawn)
        worths = self._sample.worths(kinds, self._units)
        shares = worths * self._layout.sizes.astype(np.float32)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
        self._count(kinds, worths, np.zeros_like(worths), 1.0, shares)
        self._solve(5)
        for done in range(self._effort.rounds):
            kinds, states, worths, prices = self._meet()
            requests = np.arange(len(worths))
            kept = worths - prices
            first = kept.argmax(axis=1)
            most = kept[requests, first]
            kept[requests, first] = -np.inf
            second = kept.argmax(axis=1)
            next_most = kept[requests, second]
            units = self._units[kinds.services]
            margins = [
                np.where(
                    keeps > 0, prices[requests, at] * units - self.costs[states[requests, at]], 0
                )
                for at, keeps in ((first, most), (second, next_most))
            ]
            asks = worths - np.maximum(most, 0)[:, None]
            asks[requests, first] = worths[requests, first] - np.maximum(next_most, 0)
            lost = np.repeat(margins[0][:, None], worths.shape[1], axis=1)
            lost[requests, first] = margins[1]
            self._count(kinds, asks, lost, 2 / (done + 4), None)
            self._solve(2)

    def earnings(self) -> Earnings:
        market, layout = self._layout.site.market, self._layout
        kinds, _, worths, prices = self._meet()
        requests, pools = (
            np.arange(len(worths)),
            np.where(worths > 0, worths - prices, -1).argmax(1),
        )
        units = self._units[kinds.services]
        worth, price = worths[requests, pools] * units, prices[requests, pools] * units
        sold = (worth > 0) & (price <= worth) & (price <= kinds.max_prices)
        hourly = sold * kinds.loads / kinds.holds_s * 3600
        found = Earnings(*np.zeros((2, *layout.slowest_ms.shape)))
        paid = np.where(sold, price, 0).clip(market.floor, market.ceiling)
        np.add.at(found.revenue, (kinds.services, pools), hourly * paid)
        np.add.at(found.worth, (kinds.services, pools), hourly * worth)
        return found

    def _meet(self) -> tuple[Kinds, Indices, Singles, Singles]:
        layout, rng = self._layout, self._rng
        kinds, pools = self._sample.draw(rng, self._drawn), len(layout.pools)
        quantiles = (np.arange(_QUANTILES) + rng.random((pools, 1))) / _QUANTILES
        choices = self._chains.states_at(self._time_shares, quantiles)
        picks = rng.integers(_QUANTILES, size=(self._drawn, pools), dtype=np.uint8)
        states = choices.take(picks + np.arange(pools) * _QUANTILES)
        table = (self.prices / self._units[:, None]).astype(np.float32)
        table[:, layout.empty_states] = np.inf
        prices = table.take(states + (kinds.services * table.shape[1])[:, None])
        return kinds, states, self._sample.worths(kinds, self._units), prices

    def _count(
        self, kinds: Kinds, asks: Singles, lost: Floats, blend: float, shares: Singles | None
    ) -> None:
        units = self._units[kinds.services]
        asks = np.minimum(asks, (kinds.max_prices / units).astype(np.float32)[:, None])
        requests, pools = (asks > 0).nonzero()
        asked, services = asks[requests, pools], kinds.services[requests]
        steps = (np.log(asked) / self._log_steps[services] + 1e-3 + _STEPS - 1).clip(0, _STEPS - 1)
        cells = (services * asks.shape[1] + pools) * _STEPS + steps.astype(np.intp)
        loads = kinds.loads[requests] * (1 if shares is None else shares[requests, pools])
        values = lost[requests, pools] if self._for_revenue else asked * units[requests]
        self._asks *= 1 - blend
        for total, weights in zip(self._asks, (loads, loads * values), strict=True):
            total += blend * np.bincount(cells, weights, total.size).reshape(total.shape)

    def _solve(self, steps: int) -> None:
        layout, pool = self._layout, self._layout.pool_of_state
        buyers, values = np.cumsum(self._asks[..., ::-1], axis=-1)[..., ::-1]
        if self._for_revenue:
            values = buyers * self._ladder[:, None, :] - values
        for step in range(steps + 1):
            sales, income = np.zeros((2, len(pool)))
            for service, ladder in enumerate(self._ladder):
                gains = values[service][pool] - buyers[service][pool] * self.costs[:, None]
                best = gains.argmax(axis=1)
                sells = gains[np.arange(len(pool)), best] > 0
                sales += sells * buyers[service, pool, best]
                income += sells * values[service, pool, best]
                if self._for_revenue:
                    best = _STEPS - 1 - gains[:, ::-1].argmax(axis=1)
                    unsold = np.maximum(self.prices[service], self.costs)
                    self.prices[service] = np.where(sells, ladder[best], unsold)
                else:
                    self.prices[service] = self.costs
            sales[layout.empty_states] = income[layout.empty_states] = 0.0
            if step < steps:
                self.costs = self._chains.costs(sales, income)
        self._time_shares = self._chains.time_shares(sales)
