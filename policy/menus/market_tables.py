"""The tables of one market, and the stocks that read them."""

from functools import cached_property

import numpy as np

from policy.market import Market
from policy.menus.free_vmis import FreeVmis, tiers_of
from policy.menus.hard_cutoffs import Coverage, HardRule, Shape
from policy.menus.pricing import Stock
from policy.menus.soft_cutoffs import MenuClock, Rule, SteadyRule, WindowRule
from policy.tables.steady import PoolTable
from policy.tables.window import WindowTable


class Tables:
    """Each table is computed when it is first needed, since not every menu reads it."""

    def __init__(self, market: Market) -> None:
        self.market = market

    @cached_property
    def window(self) -> WindowTable:
        market = self.market
        return WindowTable(market.gain, len(market.delays_ms), market.arrivals_left(0.0))

    @cached_property
    def pools(self) -> PoolTable:
        market = self.market
        return PoolTable(market.gain, len(market.delays_ms), market.loads)

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(self.market)

    def forget_soft_tables(self) -> None:
        """Let go of what only a menu that lost the search has read."""
        for name in ("window", "pools"):
            vars(self).pop(name, None)

    def stock(self, shape: Shape | None, *, rough: bool = False) -> Stock:
        """A new stock that sells by a menu for hard deadlines, or with None by the soft one.

        Only the paper's menu ranks every VMI of a large fleet, and a `rough` one does not.
        """
        market = self.market
        if shape is not None:
            free_vmis = FreeVmis(len(market.delays_ms), self.coverage.starts)
            soft = self._soft_rule(free_vmis) if shape.family == "capped" else None
            rule = HardRule(market, self.coverage, shape, free_vmis, soft)
            return Stock(market, free_vmis, rule, MenuClock(market, precision=1e-3))
        every_rank = market.policy == "window" and not rough
        starts = np.arange(len(market.delays_ms)) if every_rank else tiers_of(market.qualities)
        free_vmis = FreeVmis(len(market.delays_ms), starts)
        return Stock(
            market, free_vmis, self._soft_rule(free_vmis), MenuClock(market, precision=1e-4)
        )

    def window_value(self, elapsed_s: float) -> float:
        """Σ qᵢ·Δᵢ(s): the soft menu's objective over the rest of the window, if no lease ends."""
        costs = self.window.costs(self.market.arrivals_left(elapsed_s))
        return float(self.market.qualities @ costs)

    def steady_value(self, at_slice: int) -> float:
        """Σ (qₖ − qₖ₊₁)·g(k): the most of the objective in a mean hold. The soft menu nears it."""
        steps = -np.diff(self.market.qualities, append=0.0)
        return float(steps @ self.pools.earnings(at_slice))

    def _soft_rule(self, free_vmis: FreeVmis) -> Rule:
        if self.market.policy == "window":
            return WindowRule(self.market, self.window, free_vmis)
        return SteadyRule(self.market, self.pools, free_vmis)
