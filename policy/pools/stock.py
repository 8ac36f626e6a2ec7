"""A site's VMIs as they stand, and what a request would be offered."""

from collections.abc import Callable, Collection, Iterable, Mapping
from math import inf
from typing import Literal

import numpy as np

from policy.pools.layout import ELSEWHERE, NO_ZONE, Layout
from policy.selling import NO_SERVICE, Offer
from policy.units import ROUNDING, Floats

_GENEROUS = 1 + ROUNDING
"""A price on its worth sells, and a tie goes to the faster VMI."""
_FITS = 1 + 1e-11
"""A sum of delays on its deadline fits, even if that was read from the sum in twelve figures."""


class _Shelf:
    """What the pools offer for one service: each its head, the fastest VMI that it has free."""

    def __init__(self, layout: Layout, name: str, prices: Floats) -> None:
        self.name, self.row = name, layout.services[name]
        self.worth_scale = layout.worth_scales.item(self.row)
        self.table = prices[self.row]
        self.prices = self.table[layout.empty_states + layout.sizes]
        self.head_ms = layout.fastest_ms[self.row].copy()
        self.in_service_ms = self.head_ms.copy()
        self.listed_ms = self.head_ms.copy()
        """What each pool's fastest VMI adds: of the free, of those in service, and of them all."""
        self.stale: set[int] = set()
        """The pools whose head and price must be looked up again."""


class PoolStock:
    """The `Seller` of a `PoolPlan`. A decision is one pass over the pools."""

    def __init__(self, layout: Layout, prices: Floats) -> None:
        self._layout, self._market, self._vmis = layout, layout.site.market, layout.site.vmis
        self._power = -1 / self._market.eta
        self._rtt_ms = layout.rtt_ms
        self._shelves = {name: _Shelf(layout, name, prices) for name in layout.services}
        self._shelf_of_row = list(self._shelves.values())
        self._leased = bytearray(len(self._vmis))
        self._in_service = bytearray(b"\1" * len(self._vmis))
        self._free = self._in_service.copy()
        self._states: list[int] = (layout.empty_states + layout.sizes).tolist()
        self._slowed: dict[int, Mapping[int, Mapping[str, float]]] = {}
        """For each pool of a node that has slowed, the delays that replace the planned ones."""

    def take(self, index: int) -> None:
        if self._leased[index]:
            raise ValueError(f"VMI {index} is already leased")
        self._leased[index] = True
        self._set_free(index, False)

    def give_back(self, index: int) -> None:
        if not self._leased[index]:
            raise ValueError(f"VMI {index} is not leased")
        self._leased[index] = False
        self._set_free(index, bool(self._in_service[index]))

    def set_in_service(self, indices: Iterable[int], in_service: bool) -> None:
        pools = set()
        for index in indices:
            self._in_service[index] = in_service
            self._set_free(index, in_service and not self._leased[index])
            pools.add(self._layout.pool_of[index])
        for pool in pools:
            self._review(pool)

    def set_slowed(
        self,
        node: str,
        round_trips_ms: Mapping[str, float],
        services_ms: Mapping[int, Mapping[str, float]],
    ) -> None:
        layout = self._layout
        if round_trips_ms and self._rtt_ms is layout.rtt_ms:
            self._rtt_ms = layout.rtt_ms.copy()
        for pool in layout.pools_of_node.get(node, ()):
            rtt_ms = self._rtt_ms[:, pool]
            if self._rtt_ms is not layout.rtt_ms:
                rtt_ms[:] = layout.rtt_ms[:, pool]
            for zone, delay_ms in round_trips_ms.items():
                if zone in layout.zones:
                    rtt_ms[layout.zones[zone]] = delay_ms
                if delay_ms < inf:
                    rtt_ms[NO_ZONE] = max(rtt_ms[NO_ZONE], delay_ms)
            if round_trips_ms or services_ms:
                self._slowed[pool] = services_ms
            else:
                self._slowed.pop(pool, None)
            self._review(pool)

    def offer(
        self,
        deadline_ms: float,
        elapsed_s: float = 0.0,
        prefer: Literal["speed", "price"] = "speed",
        *,
        zone: str | None = None,
        service: str | None = None,
        avoid: Collection[int] = (),
    ) -> Offer | str:
        if prefer not in ("speed", "price"):
            raise ValueError(f'prefer must be "speed" or "price", not {prefer!r}')
        if (shelf := self._shelves.get(service or NO_SERVICE)) is None:
            return "no_match"
        market, limit_ms = self._market, deadline_ms * _FITS
        rtt_ms = self._rtt_ms[self._layout.zones.get(zone, ELSEWHERE)]
        head_ms, prices = self._heads(shelf, avoid)
        delays_ms = rtt_ms + head_ms
        must_fit = prefer == "price" or market.deadlines == "hard"
        urgency = shelf.worth_scale * deadline_ms**self._power
        unfit = delays_ms > limit_ms if must_fit else delays_ms == inf
        if prefer == "price":
            costs = np.where(unfit, inf, prices)
            pool = int(np.where(costs == costs.min(), delays_ms, inf).argmin())
        else:
            worth = urgency * _GENEROUS
            kept = worth / delays_ms if market.eta == 1 else worth * delays_ms**self._power
            kept -= prices
            kept[unfit] = -inf
            pool = int(kept.argmax())
        if unfit.item(pool):
            return _why_none(shelf, rtt_ms, limit_ms if must_fit else inf)
        delay_ms, price = delays_ms.item(pool), prices.item(pool)
        worth = urgency * delay_ms**self._power
        if prefer == "speed":
            if price > worth * _GENEROUS:
                return "below_threshold"
            price = min(price, worth)
        index = self._fastest(shelf, pool, self._usable(avoid))[0]
        price = min(max(price, market.floor), market.ceiling)
        return Offer(index, price, worth / market.price_scale, delay_ms <= limit_ms)

    def fastest_free(
        self, zone: str | None, service: str | None, avoid: Collection[int]
    ) -> int | None:
        if (shelf := self._shelves.get(service or NO_SERVICE)) is None:
            return None
        rtt_ms = self._rtt_ms[self._layout.zones.get(zone, ELSEWHERE)]
        delays_ms = rtt_ms + self._heads(shelf, avoid)[0]
        pool = int(delays_ms.argmin())
        if delays_ms[pool] == inf:
            return None
        return self._fastest(shelf, pool, self._usable(avoid))[0]

    def posted_prices(self, service: str | None, elapsed_s: float = 0.0) -> dict[int, float]:
        if (shelf := self._shelves.get(service or NO_SERVICE)) is None:
            return {}
        head_ms, prices = self._heads(shelf, ())
        bounded = prices.clip(self._market.floor, self._market.ceiling).tolist()
        return {
            index: bounded[pool]
            for pool in np.flatnonzero(head_ms < inf).tolist()
            for index in self._layout.pools[pool]
            if self._free[index] and self._delay_ms(shelf, pool, index) < inf
        }

    def _set_free(self, index: int, free: bool) -> None:
        if self._free[index] != free:
            self._free[index] = free
            pool = self._layout.pool_of[index]
            self._states[pool] += 1 if free else -1
            for row in self._layout.fastest_first[pool]:
                self._shelf_of_row[row].stale.add(pool)

    def _review(self, pool: int) -> None:
        """Follow a change in the pool's delays, or in which of its VMIs are in service."""
        for row in self._layout.fastest_first[pool]:
            shelf = self._shelf_of_row[row]
            shelf.stale.add(pool)
            shelf.in_service_ms[pool] = self._fastest(shelf, pool, self._in_service.__getitem__)[1]
            shelf.listed_ms[pool] = self._fastest(shelf, pool, lambda _: True)[1]

    def _usable(self, avoid: Collection[int]) -> Callable[[int], object]:
        free = self._free
        return (lambda index: free[index] and index not in avoid) if avoid else free.__getitem__

    def _heads(self, shelf: _Shelf, avoid: Collection[int]) -> tuple[Floats, Floats]:
        """What each pool's head adds to the round trip, and its price."""
        head_ms, prices = shelf.head_ms, shelf.prices
        while shelf.stale:
            pool = shelf.stale.pop()
            head_ms[pool], prices[pool] = self._head(shelf, pool, self._free.__getitem__)
        if avoid:
            head_ms, prices, usable = head_ms.copy(), prices.copy(), self._usable(set(avoid))
            for pool in {self._layout.pool_of[index] for index in avoid}:
                if head_ms[pool] < inf:
                    head_ms[pool], prices[pool] = self._head(shelf, pool, usable)
        return head_ms, prices

    def _head(
        self, shelf: _Shelf, pool: int, usable: Callable[[int], object]
    ) -> tuple[float, float]:
        head_ms, price = self._fastest(shelf, pool, usable)[1], shelf.table.item(self._states[pool])
        if pool in self._slowed and head_ms < inf:
            # The price falls as far as the worth does from any zone, so that no buyer is lost.
            planned_ms = self._layout.rtt_ms[:, pool] + self._layout.slowest_ms[shelf.row, pool]
            true_ms = self._rtt_ms[:, pool] + head_ms
            reached = true_ms < inf
            price *= (true_ms[reached] / planned_ms[reached]).max(initial=1.0) ** self._power
        return head_ms, price

    def _fastest(
        self, shelf: _Shelf, pool: int, usable: Callable[[int], object]
    ) -> tuple[int, float]:
        """The fastest usable VMI of a pool and what it adds, which is infinite if there is none."""
        ranked = filter(usable, self._layout.fastest_first[pool][shelf.row])
        if pool in self._slowed:
            delays_ms = ((self._delay_ms(shelf, pool, index), index) for index in ranked)
            return min(delays_ms, default=(inf, -1))[::-1]
        index = next(ranked, -1)
        return index, self._vmis[index].services_ms[shelf.name] if index >= 0 else inf

    def _delay_ms(self, shelf: _Shelf, pool: int, index: int) -> float:
        slowed = self._slowed.get(pool, {}).get(index, {})
        return slowed.get(shelf.name, self._vmis[index].services_ms[shelf.name])


def _why_none(shelf: _Shelf, rtt_ms: Floats, limit_ms: float) -> str:
    fastest_ms = (rtt_ms + shelf.in_service_ms).min()
    if fastest_ms == inf and (rtt_ms + shelf.listed_ms).min() == inf:
        return "no_match"
    return "deadline_infeasible" if fastest_ms > limit_ms else "no_capacity"
