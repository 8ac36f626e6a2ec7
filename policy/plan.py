"""A market's policy, computed ahead."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from policy.hard import CappedRule
from policy.market import Market
from policy.rules import Clock, Rule, SteadyRule, WindowRule
from policy.shelf import Shelf, tiers_of
from policy.steady import PoolTable
from policy.stock import Stock
from policy.window import WindowTable


class Plan:
    """The tables and the tuning for one market."""

    def __init__(self, market: Market, tuning: Mapping[str, Any] | None = None) -> None:
        self.market = market
        self.tuning: dict[str, Any] = {"family": market.deadlines}
        envelope, vmis = market.demand.envelope, len(market.delays_ms)
        self._table = (
            WindowTable(envelope, vmis, market.arrivals_left(0.0))
            if market.policy == "window"
            else PoolTable(envelope, vmis, market.loads)
        )

    def stock(self) -> Stock:
        market = self.market
        rule: Rule
        if isinstance(self._table, WindowTable):
            shelf = Shelf(market.qualities, np.arange(len(market.delays_ms)))
            rule = WindowRule(market, self._table, shelf)
        else:
            starts = tiers_of(market.qualities)
            shelf = Shelf(market.qualities, starts)
            rule = SteadyRule(market, self._table, shelf, starts)
        if market.deadlines == "hard":
            rule = CappedRule(market, rule)
        return Stock(market, shelf, rule, Clock(market, 1e-4))

    def expected_revenue(self, elapsed_s: float = 0.0) -> float:
        market = self.market
        if isinstance(self._table, WindowTable):
            costs = self._table.costs(market.arrivals_left(elapsed_s))
            return market.price_scale * float(market.qualities @ costs)
        steps = -np.diff(market.qualities, append=0.0)
        per_hold = float(steps @ self._table.earnings(market.slice_at(elapsed_s)))
        return market.price_scale * per_hold * 3600 / (market.mean_hold_s or 1.0)

    def expected_revenue_between(self, from_s: float, to_s: float) -> float:
        span_s = self.market.window_s if self.market.policy == "window" else None
        return self.expected_revenue() * (to_s - from_s) / (span_s or 3600)
