"""One region's VMIs as they stand, and what a request would be offered."""

from bisect import bisect_right
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from policy.market import Market
from policy.menus.free_vmis import FreeVmis
from policy.menus.price_rows import GENEROUS, PriceRows, on_offer
from policy.menus.soft_cutoffs import MenuClock, Rule
from policy.selling import NO_SERVICE, Offer
from policy.units import ROUNDING, Floats, Indices, urgency_of

OUT_OF_REACH = 1 + 4 * ROUNDING
"""A cutoff this far above a VMI's quality admits no request that the VMI could serve."""


class MenuRow(NamedTuple):
    """A free VMI, the least urgency and the longest deadline that get it, and its price."""

    index: int  # type: ignore[assignment]
    cutoff: float
    max_deadline_ms: float
    price: float


_Posted = tuple[Indices, Indices, Floats, Sequence[float]]
"""The menu of one state: the tiers that have a free VMI, fastest first, their heads and their
cutoffs. Last are the cutoffs again, rising, to be searched."""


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
        self._posted: _Posted | None = None
        self._slowed_by_node: dict[str, list[int]] = {}
        self._slowed_ms: dict[int, float] = {}

    def take(self, index: int) -> None:
        """Mark a VMI as leased, in service or not."""
        free_vmis = self.free_vmis
        if free_vmis.leased[index]:
            raise ValueError(f"VMI {index} is already leased")
        free_vmis.leased[index] = True
        if free_vmis.in_service[index]:
            free_vmis.remove(index)
            self._posted = None

    def give_back(self, index: int) -> None:
        """End a VMI's lease."""
        free_vmis = self.free_vmis
        if not free_vmis.leased[index]:
            raise ValueError(f"VMI {index} is not leased")
        free_vmis.leased[index] = False
        if free_vmis.in_service[index]:
            free_vmis.add(index)
            self._posted = None

    def set_in_service(self, indices: Iterable[int], in_service: bool) -> None:
        """Withdraw VMIs from sale, or return them. Their leases are untouched."""
        self.free_vmis.set_in_service(list(indices), in_service)
        fastest = self.free_vmis.in_service.find(1)
        self._fastest_in_service_ms = self._market.delays_ms[fastest] if fastest >= 0 else np.inf
        self._moment = None

    def set_slowed(
        self,
        node: str,
        round_trips_ms: Mapping[str, float],
        services_ms: Mapping[int, Mapping[str, float]],
    ) -> None:
        """Sell a node's VMIs at longer delays than the planned ones, and for less."""
        for index in self._slowed_by_node.pop(node, ()):
            del self._slowed_ms[index]
        if services_ms:
            self._slowed_by_node[node] = list(services_ms)
            self._slowed_ms |= {index: each[NO_SERVICE] for index, each in services_ms.items()}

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
        """What a request would get this far into the window, or why it would get nothing.

        The reasons are "below_threshold", "no_capacity" and "deadline_infeasible"; and "no_match"
        for one that names a service, since these VMIs list none and are alike from every zone.

        A request that prefers "price" gets, of the offers that any stated deadline would get, the
        cheapest whose VMI meets its own. That price may be above its QoE.
        """
        if service is not None:
            return "no_match"
        if prefer == "speed":
            offer = self._fastest_offer(deadline_ms, elapsed_s)
        elif prefer == "price":
            offer = self._cheapest_offer(deadline_ms, elapsed_s)
        else:
            raise ValueError(f'prefer must be "speed" or "price", not {prefer!r}')
        if not (avoid or self._slowed_ms):
            return offer
        # The look-up stands if it chose a VMI that is as planned, since the others are no better.
        if isinstance(offer, str):
            stands = not avoid
        else:
            stands = prefer == "speed" and not (
                offer.index in avoid or offer.index in self._slowed_ms
            )
        if stands:
            return offer
        rows = self._rows(elapsed_s).slowed(self._market, self._slowed_ms).without(avoid)
        if (chosen := rows.choose(self._market, deadline_ms, prefer)) is not None:
            return chosen
        if not (self._hard or prefer == "price"):
            return "below_threshold" if len(rows.indices) else "no_capacity"
        if (rows.delays_ms <= deadline_ms).any():
            return "below_threshold"
        fastest = self._fastest(self.free_vmis.in_service, ())
        in_reach = fastest is not None and self._delay_ms(fastest) <= deadline_ms
        return "no_capacity" if in_reach else "deadline_infeasible"

    def fastest_free(
        self, zone: str | None, service: str | None, avoid: Collection[int]
    ) -> int | None:
        return None if service is not None else self._fastest(self.free_vmis.free, avoid)

    def posted_prices(self, service: str | None, elapsed_s: float = 0.0) -> dict[int, float]:
        if service is not None:
            return {}
        rows = self._rows(elapsed_s).slowed(self._market, self._slowed_ms)
        prices = map(self._market.in_money, rows.prices.tolist())
        return dict(zip(rows.indices.tolist(), prices, strict=True))

    def menu(self, elapsed_s: float = 0.0) -> list[MenuRow]:
        """The free VMIs, fastest first."""
        market, rows = self._market, self._rows(elapsed_s)
        prices = np.clip(market.price_scale * rows.prices, market.floor, market.ceiling)
        with np.errstate(over="ignore", divide="ignore"):
            columns = (rows.indices, rows.cutoffs, rows.cutoffs**-market.eta, prices)
        return list(map(MenuRow, *(column.tolist() for column in columns)))

    def lowest_cutoff(self, elapsed_s: float = 0.0) -> float:
        """The least urgency that gets any VMI: infinite if none is free."""
        *_, rising = self._post(self._clock.moment(elapsed_s))
        return rising[0] if rising else np.inf

    def posted(self, moment: float) -> tuple[Indices, Indices, Floats, Floats]:
        """The tiers with a free VMI, their heads, their cutoffs and their unscaled prices."""
        tiers, heads, cutoffs, _ = self._post(moment)
        qualities = self._market.qualities[heads]
        # What a request on each cutoff keeps of its QoE, summed from the slowest VMI up.
        kept = np.add.accumulate((qualities[1:] * (cutoffs[:-1] - cutoffs[1:]))[::-1])
        if self._hard:
            alone = cutoffs[:-1] > qualities[1:] * OUT_OF_REACH
            kept -= np.maximum.accumulate(kept * alone[::-1])
        prices = qualities * cutoffs
        prices[:-1] -= kept[::-1]
        return tiers, heads, cutoffs, prices

    def _fastest_offer(self, deadline_ms: float, elapsed_s: float) -> Offer | str:
        market = self._market
        if self._hard and deadline_ms < self._fastest_in_service_ms:
            return "deadline_infeasible"
        fastest = self.free_vmis.free.find(1)
        if fastest < 0 or (self._hard and deadline_ms < market.delays_ms[fastest]):
            return "no_capacity"
        urgency = urgency_of(deadline_ms, market.eta)
        if urgency * GENEROUS < self._rule.floor:
            return "below_threshold"
        _, heads, cutoffs, rising = self._post(self._clock.moment(elapsed_s))
        reached = bisect_right(rising, urgency * GENEROUS)
        if not reached:
            return "below_threshold"
        rank = len(heads) - reached
        index = heads.item(rank)
        meets_deadline = market.delays_ms[index] <= deadline_ms
        if self._hard and not meets_deadline:
            return "below_threshold"
        qoe = market.qualities.item(index) * urgency
        price = min(self._price(heads, cutoffs, rank), qoe)
        return Offer(index, market.in_money(price), qoe, meets_deadline)

    def _cheapest_offer(self, deadline_ms: float, elapsed_s: float) -> Offer | str:
        market = self._market
        if deadline_ms < self._fastest_in_service_ms:
            return "deadline_infeasible"
        fast_enough = bisect_right(market.delays_ms, deadline_ms)
        if self.free_vmis.free.find(1, 0, fast_enough) < 0:
            return "no_capacity"
        _, heads, cutoffs, _ = self._post(self._clock.moment(elapsed_s))
        fitting = heads.searchsorted(fast_enough)
        offered = on_offer(market, cutoffs[:fitting], heads[:fitting])
        if not offered.any():
            return "below_threshold"
        # Prices never rise down the menu, so the slowest is the cheapest.
        rank = offered.nonzero()[0].item(-1)
        index = heads.item(rank)
        qoe = market.qualities.item(index) * urgency_of(deadline_ms, market.eta)
        return Offer(index, market.in_money(self._price(heads, cutoffs, rank)), qoe, True)

    def _rows(self, elapsed_s: float) -> PriceRows:
        market = self._market
        indices = np.flatnonzero(np.frombuffer(self.free_vmis.free, np.bool_))
        _, heads, cutoffs, prices = self.posted(self._clock.moment(elapsed_s))
        ranks = heads.searchsorted(indices, side="right") - 1
        qualities, cutoffs, prices = market.qualities[indices], cutoffs[ranks], prices[ranks]
        if self._hard:
            prices *= qualities / market.qualities[heads[ranks]]
        else:
            prices -= (market.qualities[heads[ranks]] - qualities) * cutoffs
        return PriceRows(indices, market.delay_array_ms[indices], qualities, cutoffs, prices)

    def _delay_ms(self, index: int) -> float:
        return self._slowed_ms.get(index) or self._market.delays_ms[index]

    def _fastest(self, among: bytearray, avoid: Collection[int]) -> int | None:
        index = among.find(1)
        while index in avoid or index in self._slowed_ms:
            index = among.find(1, index + 1)
        slowed = [i for i, ms in self._slowed_ms.items() if among[i] and ms < np.inf]
        others = (each for each in (index, *sorted(slowed)) if each >= 0 and each not in avoid)
        return min(others, key=self._delay_ms, default=None)

    def _post(self, moment: float) -> _Posted:
        """It is worked out when it is first needed, and stands until the state changes."""
        if moment != self._moment:
            self._rule.prepare(moment)
            self._moment, self._posted = moment, None
        if self._posted is None:
            tiers = self.free_vmis.counts.nonzero()[0]
            heads = self.free_vmis.heads[tiers]
            cutoffs = self._rule.cutoffs(tiers, heads)
            self._posted = tiers, heads, cutoffs, cutoffs[::-1].data
        return self._posted

    def _price(self, heads: Indices, cutoffs: Floats, rank: int) -> float:
        """Pⱼ = Σ over i ≥ j of (qᵢ − qᵢ₊₁)·yᵢ, as far as a slower VMI is still a choice."""
        qualities, cutoffs = self._market.qualities[heads[rank:]], cutoffs[rank:]
        if self._hard:
            quality, cutoff = qualities.item(0), cutoffs.item(0)
            if len(cutoffs) == 1 or cutoff > qualities.item(1) * OUT_OF_REACH:
                return float(quality * cutoff)
            alone = cutoffs[:-1] > qualities[1:] * OUT_OF_REACH
            if last := alone.argmax():
                qualities, cutoffs = qualities[: last + 1], cutoffs[: last + 1]
        slowest = qualities.item(-1) * cutoffs.item(-1)
        return float(slowest + (qualities[:-1] - qualities[1:]).dot(cutoffs[:-1]))
