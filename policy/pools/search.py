"""Finding each pool's prices, given what the other pools offer the same requests.

Each pool is solved as if it stood alone, against the asks that the others leave it. A round:

1. Draws requests from the sample, and for each a state of every pool, independently.
2. Works out each request's ask for each pool: its worth there, less what it could keep elsewhere.
3. Blends those asks with the earlier rounds'. All the pools move at once, and without this they
   would chase each other's last prices.
4. Solves each pool's steady equations, for its prices and for how often it is in each state.

For QoE, a price is the pool's cost: what the VMI would have given to later requests. For revenue
it is the ask that gains the pool most, after that cost and the margin that another would have made.

Pools that are nearly alike can each rise only a little above the others in a round, so their
common level would take hundreds of rounds to find. The early rounds therefore blur each request's
worths, which sets the pools apart, and the blur fades as the prices settle. A round's requests also
count for more while more of them buy than the pools expect, and for less while fewer do.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policy.pools.layout import Layout
from policy.pools.markov_chains import Chains
from policy.pools.sample import Kinds, Sample, Singles
from policy.pools.willingness_to_pay import Asks
from policy.tuning.forecast import HOUR_S
from policy.units import Floats, Indices


class Effort(NamedTuple):
    fading_rounds: int
    last_blur: float
    steady_rounds: int
    requests: int
    """Drawn in each round, unless that makes more than `pairs` of a request and a pool."""
    pairs: int
    cells: int
    """Of services, states and rungs of the ladder of prices."""


QUICK = Effort(10, 0.3, 3, 256, 40_000, 250_000)
THOROUGH = Effort(40, 0.05, 30, 1024, 600_000, 4_000_000)
"""Sized by time: at 2,000 VMIs, about a tenth of a second and about two seconds."""

_FIRST_BLUR = 2.0
"""The width of the noise, as a share of the worth: at first it hides the order of the pools."""
_FADING_WEIGHT = 0.7
"""Of a round's asks against the earlier ones, while the blur fades. At 1 the prices swing."""
_MOST_PUSH = 4.0
"""A round's requests count at most this many times more or less, or it would overshoot."""
_CLEARLY = 1.07
"""A ratio that is past the noise in a quick search's estimate of revenue."""
_FEWEST_DRAWN = 128
"""However many pools there are. With fewer, most of a large fleet would never be asked for."""
_QUANTILES = 64
"""Of a pool's states, to draw from. They shift in each round, so rarer states are drawn too."""
_FIRST_STEPS = 4
"""Of policy iteration, from no costs. Later rounds start near the answer, and take one."""
_NEGLIGIBLE = 0.1
"""For QoE, an idle pool whose cost is under this share of its mean ask is sold for nothing, so
that a request that no one foresaw is served. That loses about half the square of this share."""


class Earnings(NamedTuple):
    """In an hour, in money, with each lease paying once."""

    revenue: float
    worth: float
    busy: float
    """The mean number of VMIs that are leased."""
    revenue_by_hold: list[list[float]]
    """Pairs of a mean hold and its part of the revenue."""


class _Meeting(NamedTuple):
    """Requests, and by request and pool what each finds. Money is in the asks' units."""

    kinds: Kinds
    states: Indices
    worths: Singles
    prices: Singles
    """Infinite where nothing is free."""


class PriceSearch:
    def __init__(self, layout: Layout, sample: Sample, effort: Effort) -> None:
        self._layout, self._sample, self._effort = layout, sample, effort
        self._chains, self._asks = Chains(layout), Asks(layout, sample, effort.cells)
        self._rng = np.random.default_rng(0)
        self._drawn = min(max(effort.pairs // len(layout.pools), _FEWEST_DRAWN), effort.requests)
        self._costs, self._time_shares = np.zeros((2, len(layout.pool_of_state)))
        self.prices: Floats = np.zeros((len(layout.services), len(self._costs)))
        """By service and state."""

    def run(self) -> None:
        effort = self._effort
        self._share_out()
        self._solve(_FIRST_STEPS, weight=1.0)
        first = self.prices.copy(), self._time_shares.copy()
        for blur in np.geomspace(_FIRST_BLUR, effort.last_blur, effort.fading_rounds):
            self._gather_asks(_FADING_WEIGHT, blur)
            self._solve(1, _FADING_WEIGHT)
        for done in range(effort.steady_rounds):
            # The weights of a mean in which each round counts as much as its number.
            weight = 2 / (done + 4)
            self._gather_asks(weight, effort.last_blur / 2)
            self._solve(1, weight)
        if self._layout.site.market.objective == "revenue":
            self._go_back_if_better(*first)
        self._admit_the_unforeseen()

    def earnings(self) -> Earnings:
        draws = self._effort.steady_rounds // 3 + 1
        loads, holds_s, paid, worths = np.hstack([self._sales() for _ in range(draws)])
        # Prices from a short search may draw more than the fleet can hold.
        loads /= max(draws, loads.sum() / len(self._layout.pool_of))
        hourly = loads / holds_s * HOUR_S
        by_hold = [
            [hold_s, float(hourly @ (paid * (holds_s == hold_s)))]
            for hold_s in np.unique(holds_s).tolist()
        ]
        return Earnings(float(hourly @ paid), float(hourly @ worths), float(loads.sum()), by_hold)

    def _sales(self) -> Floats:
        """The load, the hold, the price and the worth of each drawn request that is granted."""
        kinds, _, worths, prices = self._meet()
        market, units = self._layout.site.market, self._asks.units[kinds.services]
        kept = worths - prices
        kept[(worths == 0) | (worths < prices)] = -np.inf
        chosen = np.arange(len(kept)), kept.argmax(axis=1)
        paid = (prices[chosen] * units).clip(market.floor, market.ceiling)
        granted = (kept[chosen] > -np.inf) & (paid <= kinds.max_prices)
        return np.array([kinds.loads, kinds.holds_s, paid, worths[chosen] * units])[:, granted]

    def _go_back_if_better(self, prices: Floats, time_shares: Floats) -> None:
        """Among like pools with room to spare, none gains by raising its price alone, so the rounds
        can settle too low. The first prices are then better, if the pools can hold their buyers."""
        found, revenue = (self.prices, self._time_shares), self.earnings().revenue
        self.prices, self._time_shares = prices, time_shares
        first = self.earnings()
        holds_them = first.busy < _CLEARLY * self._chains.mean_busy(time_shares)
        if not (holds_them and first.revenue > _CLEARLY * revenue):
            self.prices, self._time_shares = found

    def _admit_the_unforeseen(self) -> None:
        """The sample may lack a zone or a service. An idle nearest pool still sells to it."""
        idle = self._layout.empty_states + self._layout.sizes
        services, pools, worths = self._sample.unforeseen()
        np.minimum.at(self.prices, (services, idle[pools]), worths)

    def _share_out(self) -> None:
        """Start with each request shared among the pools that fit, asking its whole worth."""
        kinds = self._sample.draw(self._rng, self._drawn)
        worths = self._sample.worths(kinds, self._asks.units)
        loads = worths.astype(np.float64) * self._layout.sizes
        loads *= (kinds.loads / np.maximum(loads.sum(axis=1), np.finfo(float).tiny))[:, None]
        self._asks.blend_in(1.0, kinds, worths, loads, np.zeros_like(worths))

    def _meet(self) -> _Meeting:
        layout, rng, units = self._layout, self._rng, self._asks.units
        kinds, pools = self._sample.draw(rng, self._drawn), len(layout.pools)
        choices = self._chains.states_at(self._time_shares, _QUANTILES, rng.random(pools))
        picks = rng.integers(_QUANTILES, size=(self._drawn, pools), dtype=np.uint8)
        states = choices.take(picks + np.arange(pools) * _QUANTILES)
        table = (self.prices / units[:, None]).astype(np.float32)
        table[:, layout.empty_states] = np.inf
        prices = table.take(states + (kinds.services * table.shape[1])[:, None])
        return _Meeting(kinds, states, self._sample.worths(kinds, units), prices)

    def _blurred(self, worths: Singles, blur: float) -> Singles:
        noise = self._rng.random(worths.shape, np.float32)
        return worths * (noise * np.float32(blur) + np.float32(1 - blur / 2))

    def _gather_asks(self, weight: float, blur: float) -> None:
        kinds, states, worths, prices = self._meet()
        blurred, requests = self._blurred(worths, blur), np.arange(len(worths))
        kept, units = blurred - prices, self._asks.units[kinds.services]
        # A request's alternative to any pool is its first choice, and to that one its second.
        choices = []
        for _ in range(2):
            chosen = requests, kept.argmax(axis=1)
            keeps = np.maximum(kept[chosen], 0)
            margins = np.where(keeps > 0, prices[chosen] - self._costs[states[chosen]] / units, 0)
            choices.append((chosen, keeps, margins.astype(np.float32)))
            kept[chosen] = -np.inf
        (first, keeps, margins), (_, next_keeps, next_margins) = choices
        elsewhere, lost = (np.repeat(each[:, None], kept.shape[1], 1) for each in (keeps, margins))
        elsewhere[first], lost[first] = next_keeps, next_margins
        # The blur only decides between pools: no request asks more than its true worth.
        asks = np.where(elsewhere > 0, np.minimum(blurred - elsewhere, worths), worths)
        buys = (keeps > 0) & (prices[first] * units <= kinds.max_prices)
        loads = kinds.loads * self._push(kinds.loads, buys)
        self._asks.blend_in(weight, kinds, asks, loads[:, None], lost)

    def _push(self, loads: Floats, buys: NDArray[np.bool_]) -> float:
        """Above 1 while more requests buy than the pools expect, which lifts every price."""
        bought, expected = (
            loads @ buys + loads[0],
            self._chains.mean_busy(self._time_shares) + loads[0],
        )
        return float(np.clip((bought / expected) ** 2, 1 / _MOST_PUSH, _MOST_PUSH))

    def _solve(self, steps: int, weight: float) -> None:
        layout = self._layout
        for step in range(steps + 1):
            trade = self._asks.best_trade(self._costs)
            sales, income = trade.sales.sum(axis=0), trade.income.sum(axis=0)
            sales[layout.empty_states] = income[layout.empty_states] = 0.0
            if step < steps:
                # Under a poor policy a large pool's costs can be wild. None is truly over a worth.
                self._costs = self._chains.costs(sales, income).clip(0, self._asks.top_worth)
        time_shares = self._chains.time_shares(sales)
        if layout.site.market.objective == "qoe":
            idle = layout.empty_states + layout.sizes
            self._time_shares, self.prices[:] = time_shares, self._costs
            self.prices[:, idle] *= self._costs[idle] * sales[idle] >= _NEGLIGIBLE * income[idle]
            return
        prices = np.where(
            np.isnan(trade.prices), np.maximum(self.prices, self._costs), trade.prices
        )
        # A best price jumps from one class to another. What suits one pool while the others stand
        # still can ruin them all if they jump together, so only some move in each round.
        moves = (self._rng.random(len(layout.pools)) < weight)[layout.pool_of_state]
        self.prices[:, moves], self._time_shares[moves] = prices[:, moves], time_shares[moves]
