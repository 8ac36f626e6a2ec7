"""One region's VMIs as they stand, and what a request would be offered."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from policy.market import Market
from policy.menus.free_vmis import FreeVmis
from policy.menus.soft_cutoffs import MenuClock, Rule
from policy.selling import Offer
from policy.units import ROUNDING, Floats, Indices, urgency_of

_GENEROUS = 1 + ROUNDING
"""A request exactly on a cutoff is accepted, whichever way it was rounded."""
OUT_OF_REACH = 1 + 4 * ROUNDING
"""A cutoff this far above a VMI's quality admits no request that the VMI could serve."""


class MenuRow(NamedTuple):
    """A free VMI, the least urgency and the longest deadline that get it, and its price."""

    index: int  # type: ignore[assignment]
    cutoff: float
    max_deadline_ms: float
    price: float


class Stock:
    """Which VMIs are leased and which are in service. `Plan.stock` makes one.

    Under every policy a request gets the fastest free VMI whose cutoff it reaches, and pays the
    price that leaves a request exactly on that cutoff no better off than with its next best
    choice. That is what makes the truth its best report. An offer depends on the present state
    alone, and never on the order of the calls that led to it.
    """

    def __init__(self, market: Market, free_vmis: FreeVmis, rule: Rule, clock: MenuClock) -> None:
        self._market = market
        self.free_vmis = free_vmis
        self._rule = rule
        self._clock = clock
        self._hard = market.deadlines == "hard"
        self._fastest_in_service_ms = market.delays_ms[0]
        self._moment: float | None = None
        self._stale = True

    def take(self, index: int) -> None:
        """Mark a VMI as leased, in service or not."""
        free_vmis = self.free_vmis
        if free_vmis.leased[index]:
            raise ValueError(f"VMI {index} is already leased")
        free_vmis.leased[index] = True
        if free_vmis.in_service[index]:
            free_vmis.remove(index)
            self._stale = True

    def give_back(self, index: int) -> None:
        """End a VMI's lease."""
        free_vmis = self.free_vmis
        if not free_vmis.leased[index]:
            raise ValueError(f"VMI {index} is not leased")
        free_vmis.leased[index] = False
        if free_vmis.in_service[index]:
            free_vmis.add(index)
            self._stale = True

    def set_in_service(self, indices: Iterable[int], in_service: bool) -> None:
        """Withdraw VMIs from sale, or return them. Their leases are untouched."""
        self.free_vmis.set_in_service(list(indices), in_service)
        fastest = self.free_vmis.in_service.find(1)
        self._fastest_in_service_ms = self._market.delays_ms[fastest] if fastest >= 0 else np.inf
        self._moment = None
        self._stale = True

    def offer(
        self,
        deadline_ms: float,
        elapsed_s: float = 0.0,
        prefer: Literal["speed", "price"] = "speed",
    ) -> Offer | str:
        """What a request would get this far into the window, or why it would get nothing.

        The reasons are "below_threshold", "no_capacity" and "deadline_infeasible".

        A request that prefers "price" gets, of the offers that any stated deadline would get, the
        cheapest whose VMI meets its own. That price may be above its QoE.
        """
        if prefer != "speed":
            if prefer != "price":
                raise ValueError(f'prefer must be "speed" or "price", not {prefer!r}')
            return self._cheapest_offer(deadline_ms, elapsed_s)
        market, free_vmis = self._market, self.free_vmis
        if self._hard and deadline_ms < self._fastest_in_service_ms:
            return "deadline_infeasible"
        fastest = free_vmis.free.find(1)
        if fastest < 0 or (self._hard and deadline_ms < market.delays_ms[fastest]):
            return "no_capacity"
        urgency = urgency_of(deadline_ms, market.eta)
        if urgency * _GENEROUS < self._rule.floor:
            return "below_threshold"
        self._refresh(self._clock.moment(elapsed_s))
        reached = bisect_right(self._rising_cutoffs, urgency * _GENEROUS)
        if not reached:
            return "below_threshold"
        rank = len(self._tiers) - reached
        index = self._heads.item(rank)
        meets_deadline = market.delays_ms[index] <= deadline_ms
        if self._hard and not meets_deadline:
            return "below_threshold"
        qoe = market.qualities.item(index) * urgency
        return Offer(index, market.price_scale * min(self._price(rank), qoe), qoe, meets_deadline)

    def menu(self, elapsed_s: float = 0.0) -> list[MenuRow]:
        """The free VMIs, fastest first."""
        market = self._market
        indices = np.flatnonzero(np.frombuffer(self.free_vmis.free, np.bool_))
        tiers, heads, cutoffs, prices = self.posted(self._clock.moment(elapsed_s))
        ranks = tiers.searchsorted(np.array(self.free_vmis.tier_of)[indices])
        cutoffs, prices = cutoffs[ranks], prices[ranks]
        if not self._hard:
            prices -= (market.qualities[heads[ranks]] - market.qualities[indices]) * cutoffs
        with np.errstate(over="ignore", divide="ignore"):
            columns = (indices, cutoffs, cutoffs**-market.eta, market.price_scale * prices)
        return list(map(MenuRow, *(column.tolist() for column in columns)))

    def lowest_cutoff(self, elapsed_s: float = 0.0) -> float:
        """The least urgency that gets any VMI: infinite if none is free."""
        self._refresh(self._clock.moment(elapsed_s))
        return self._rising_cutoffs[0] if len(self._tiers) else np.inf

    def posted(self, moment: float) -> tuple[Indices, Indices, Floats, Floats]:
        """The tiers with a free VMI, their heads, their cutoffs and their unscaled prices."""
        self._refresh(moment)
        qualities, cutoffs = self._market.qualities[self._heads], self._cutoffs
        # What a request on each cutoff keeps of its QoE, summed from the slowest VMI up.
        kept = np.add.accumulate((qualities[1:] * (cutoffs[:-1] - cutoffs[1:]))[::-1])
        if self._hard:
            alone = cutoffs[:-1] > qualities[1:] * OUT_OF_REACH
            kept -= np.maximum.accumulate(kept * alone[::-1])
        prices = qualities * cutoffs
        prices[:-1] -= kept[::-1]
        return self._tiers, self._heads, cutoffs, prices

    def _cheapest_offer(self, deadline_ms: float, elapsed_s: float) -> Offer | str:
        market = self._market
        if deadline_ms < self._fastest_in_service_ms:
            return "deadline_infeasible"
        fast_enough = bisect_right(market.delays_ms, deadline_ms)
        if self.free_vmis.free.find(1, 0, fast_enough) < 0:
            return "no_capacity"
        self._refresh(self._clock.moment(elapsed_s))
        heads = self._heads[: self._heads.searchsorted(fast_enough)]
        cutoffs = self._cutoffs[: len(heads)]
        # No stated deadline gets a VMI that shares its cutoff with a faster one.
        offered = cutoffs * _GENEROUS < np.append(np.inf, cutoffs[:-1])
        if self._hard:
            offered &= cutoffs <= market.qualities[heads] * _GENEROUS
        if not offered.any():
            return "below_threshold"
        # Prices never rise down the menu, so the slowest is the cheapest.
        rank = offered.nonzero()[0].item(-1)
        index = heads.item(rank)
        qoe = market.qualities.item(index) * urgency_of(deadline_ms, market.eta)
        return Offer(index, market.price_scale * self._price(rank), qoe, True)

    def _refresh(self, moment: float) -> None:
        if moment != self._moment:
            self._rule.prepare(moment)
            self._moment = moment
        elif not self._stale:
            return
        if self._stale:
            self._tiers = self.free_vmis.counts.nonzero()[0]
            self._heads = self.free_vmis.heads[self._tiers]
        self._stale = False
        self._cutoffs = self._rule.cutoffs(self._tiers, self._heads)
        self._rising_cutoffs = self._cutoffs[::-1].data

    def _price(self, rank: int) -> float:
        """Pⱼ = Σ over i ≥ j of (qᵢ − qᵢ₊₁)·yᵢ, as far as a slower VMI is still a choice."""
        qualities, cutoffs = self._market.qualities[self._heads[rank:]], self._cutoffs[rank:]
        if self._hard:
            quality, cutoff = qualities.item(0), cutoffs.item(0)
            if len(cutoffs) == 1 or cutoff > qualities.item(1) * OUT_OF_REACH:
                return float(quality * cutoff)
            alone = cutoffs[:-1] > qualities[1:] * OUT_OF_REACH
            if last := alone.argmax():
                qualities, cutoffs = qualities[: last + 1], cutoffs[: last + 1]
        slowest = qualities.item(-1) * cutoffs.item(-1)
        return float(slowest + (qualities[:-1] - qualities[1:]).dot(cutoffs[:-1]))
