"""The rules that turn a state of the fleet into cutoffs, and the two for soft deadlines."""

import math
from typing import Protocol

import numpy as np

from policy.market import Market
from policy.menus.free_vmis import FreeVmis
from policy.tables.steady import PoolTable
from policy.tables.window import WindowTable
from policy.units import Floats, Indices


class Rule(Protocol):
    """Cutoffs for one stock. A rule caches what depends only on the time or on the service."""

    floor: float
    """No cutoff is ever lower."""

    def prepare(self, moment: float) -> None:
        """Called when the clock's moment changes, or the VMIs in service do."""

    def cutoffs(self, tiers: Indices, heads: Indices) -> Floats:
        """For the tiers that have a free VMI, fastest first, and their heads. They never rise."""


class MenuClock:
    """Rounds the time to moments, within which a menu stands still.

    Under the window policy a moment is s, rounded to a share `precision` of itself and exact at
    the window's start. Under the steady policy it is the number of the slice.
    """

    def __init__(self, market: Market, precision: float) -> None:
        self._market = market
        self._precision = precision
        self._arrivals = market.arrivals_left(0.0) if market.policy == "window" else None

    def moment(self, elapsed_s: float) -> float:
        if self._arrivals is None:
            return self._market.slice_at(elapsed_s) if elapsed_s else 0
        left = self._market.arrivals_left(elapsed_s)
        if left <= 0:
            return 0.0
        steps = round(math.log(left / self._arrivals) / self._precision)
        return self._arrivals * math.exp(steps * self._precision)


class WindowRule:
    """The paper's cutoffs, yᵢ = ψ(Δᵢ(s)). A tier has the cutoff of its last free VMI."""

    def __init__(self, market: Market, table: WindowTable, free_vmis: FreeVmis) -> None:
        self._gain = market.gain
        self.floor = self._gain.lowest_price
        self._table = table
        self._free_vmis = free_vmis
        self._tiered = len(free_vmis.counts) < len(market.delays_ms)

    def prepare(self, moment: float) -> None:
        self._by_rank = self._gain.best_price(self._table.costs(moment))

    def cutoffs(self, tiers: Indices, heads: Indices) -> Floats:
        if self._tiered:
            ranks: Indices = np.add.accumulate(self._free_vmis.counts[tiers])
            return self._by_rank[ranks - 1]
        return self._by_rank[: len(tiers)]


class SteadyRule:
    """ψ of the pools' costs between a free VMI and the next, weighted by the steps in quality."""

    def __init__(self, market: Market, table: PoolTable, free_vmis: FreeVmis) -> None:
        self._gain = market.gain
        self.floor = self._gain.lowest_price
        self._table = table
        self._free_vmis = free_vmis
        self._steps = -np.diff(market.qualities[free_vmis.starts], append=0.0)

    def prepare(self, moment: float) -> None:
        self._costs = self._table.costs[int(moment)]
        self._offsets = self._table.offsets(self._free_vmis.pool_sizes)

    def cutoffs(self, tiers: Indices, heads: Indices) -> Floats:
        costs = self._costs[self._offsets + np.add.accumulate(self._free_vmis.counts)]
        mean_costs = np.add.reduceat(costs * self._steps, tiers)
        mean_costs /= np.add.reduceat(self._steps, tiers)
        # Rounding must not carry a slower VMI's cost past a jump in ψ.
        return self._gain.best_price(np.minimum.accumulate(mean_costs))
