"""What an operator would do without a policy: post one price, and serve whoever will pay it."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loadgen.traffic.traces import Floats
from policy.strategies import DECLINED, FreeFleet, Requests, Sales

TUNING_REQUESTS = 30_000
_FIRST_GRID, _FINER_GRID, _REFINEMENTS = 24, 8, 2
"""Each price tried costs a simulation. Revenue is flat near the best, so two refinements do."""


@dataclass(frozen=True)
class PostedPrice:
    """A request gets the fastest free VMI that would do, if that is worth the price to it."""

    price: float
    """In units of QoE, before the price scale."""
    flat: bool
    """The same for every VMI. Otherwise it is for a unit of quality, so faster VMIs cost more."""

    def sell(self, requests: Requests) -> Sales:
        market, fleet = requests.market, FreeFleet(requests)
        weights = self._weights(requests)
        willing = np.flatnonzero(
            (requests.urgencies * weights[0] >= self.price) & (requests.fast_enough > 0)
        ).data
        urgencies, fast_enough, weight = (
            requests.urgencies.data,
            requests.fast_enough.data,
            weights.data,
        )
        position = 0
        while position < len(willing):
            request = willing[position]
            position += 1
            if fleet.choices(request, fast_enough[request]):
                if urgencies[request] * weight[fleet.free[0]] >= self.price:
                    fleet.grant(request, 0)
            elif not fleet.free:
                position = bisect_left(willing, fleet.returns[0][0], position)
        if not self.flat:
            return fleet.sales.charged(market, self.price)
        granted = fleet.sales.vmis != DECLINED
        return Sales(fleet.sales.vmis, granted * (market.price_scale * self.price))

    def raised(self, sample: Sequence[Requests]) -> tuple[float, float]:
        """The revenue at the highest price that makes the same sales, and that price."""
        highest, prices = np.inf, []
        for requests in sample:
            sales = self.sell(requests)
            granted = sales.vmis != DECLINED
            worth = requests.urgencies * self._weights(requests)[sales.vmis]
            highest = float(worth[granted].min(initial=highest))
            prices.append(sales.prices[granted])
        if highest == np.inf:
            return 0.0, self.price
        market, raised = sample[0].market, np.concatenate(prices) * (highest / self.price)
        return float(raised.clip(market.floor, market.ceiling).sum()), highest

    def _weights(self, requests: Requests) -> Floats:
        qualities = requests.market.qualities
        return qualities if self.flat else np.ones_like(qualities)


def best_price(runs: Sequence[Requests], *, flat: bool) -> PostedPrice:
    """Search in hindsight, on the very requests that the price will meet, which flatters it."""
    sample = [stretch for run in runs for stretch in _stretches(run)]
    urgencies = np.concatenate([run.urgencies[run.fast_enough > 0] for run in sample])
    if not len(urgencies):
        return PostedPrice(0.0, flat)
    least, most = np.quantile(urgencies, [0.02, 1.0])
    if flat:
        qualities = runs[0].market.qualities
        least, most = least * qualities[-1], most * qualities[0]
    tried: dict[float, tuple[float, float]] = {}
    grid = np.geomspace(least, most, _FIRST_GRID)
    for _ in range(1 + _REFINEMENTS):
        highest = 0.0
        for price in grid.tolist():
            if price > highest and price not in tried:
                _, highest = tried[price] = PostedPrice(price, flat).raised(sample)
        best, step = max(tried.values())[1], grid[1] / grid[0]
        grid = np.geomspace(best / step, best * step, _FINER_GRID)
    return PostedPrice(max(tried.values())[1], flat)


def _stretches(run: Requests) -> list[Requests]:
    """A long run is tried in stretches from all through it, each many leases long."""
    if len(run) <= 2 * TUNING_REQUESTS:
        return [run]
    overlap = float(np.mean(run.outlasted - np.arange(len(run))))
    length = min(len(run), max(TUNING_REQUESTS // 5, int(20 * overlap)))
    count = max(1, 2 * TUNING_REQUESTS // length)
    starts = np.linspace(0, len(run) - length, count, dtype=int)
    return [run.part(slice(start, start + length)) for start in starts]
