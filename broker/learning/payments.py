"""For how much of its demand each gateway pays, and so how much of it counts.

Asking is free, and a plan that holds VMIs back for requests that never buy them shuts the others
out. So a gateway's requests count in the proportion in which it pays what the plan expects:

- of the prices that it was offered, the part that it paid; and
- where time is what is paid for, the time that it holds a lease.

Each is measured against the gateway that is typical by money. So what befalls all gateways alike
changes nothing, and only one that outspends the rest can set the standard.

A request that the plan has no offer for proves nothing, and it counts. If that makes such requests
worth serving, the next plan makes them an offer, and then they are judged. If not, they move no
price. But they could crowd the others out of the sample, so there is a bound on how far the
requests of one gateway may outnumber those of the gateways that pay.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate
from operator import mul

from msgspec import Struct

from broker.config.model import Billing
from broker.learning.observations import HeardLease, HeardRequest, by_gateway

DOUBTED = 0.5
"""Chance takes a little from an honest gateway's share, but seldom this much."""
_MOST_GATEWAYS = 512
"""Past this many, the quieter half are forgotten. They are too quiet to move an estimate."""
_RECENT_REQUESTS = 2048
"""Who asks and who pays is remembered for half the length of the sample."""
_OWN_MEMORY = 200
"""A gateway's conduct fades with its own offers and leases, so that a silence cannot clear it.
A mean of this many exponential holds is good to 7%."""
_SLACK = 1.5
"""Paying two thirds of what is typical counts in full, so that chance seldom costs a gateway."""
_UNBILLED_SLACK = 10.0
"""Where nothing is charged, a VMI that is given straight back has cost nothing. But holds may
differ widely between honest gateways, and no revenue depends on them."""
_DOUBT = 2.0
"""One refusal proves nothing. The benefit of the doubt falls by e with each two more."""
_LOUDEST = 20.0
"""Times the requests of a typical payer. A lone hub that is being declined can then still show
that it is worth more than a gateway whose deadlines are twenty times shorter."""
_SHUT_OUT = 0.1
"""If this share of the requests come from gateways that have always been priced out, those may
be the real demand. With fewer, one stray request could unseat every payer of a quiet site."""
_LEAST_PRICE = 1e-30
"""Added to every price, so that leases that are free still have a weight."""


class GatewayRecord(Struct, gc=False):
    asked: float = 0.0
    priced_out: float = 0.0
    spent: float = 0.0
    """These three fade as the region hears requests, and the rest as the gateway itself acts."""
    offers: float = 0.0
    offered: float = 0.0
    taken: float = 0.0
    leases: float = 0.0
    prices: float = 0.0
    """Of those ended leases, added up."""
    price_s: float = 0.0
    """Price times time, of ended and live leases."""
    live_price_s: float = 0.0
    share: float = 1.0
    """How much of what it asks counts."""
    hold_share: float = 1.0
    """The part of that which is due to short holds."""
    sampled_share: float = 1.0
    """The highest `share` at which any of its requests in the sample came in."""

    @property
    def taken_share(self) -> float:
        return max(self.taken, 0.0) / self.offered if self.offered else 1.0

    def hold_s(self, otherwise_s: float) -> float:
        """Dear leases weigh most, so a cheap one that is kept for ever vouches for nothing."""
        return max(self.price_s, 0.0) / self.prices if self.prices else otherwise_s


class Payments(Struct):
    gateways: dict[str, GatewayRecord] = {}
    span_s: float = 0.0
    """The time in which `asked` and `spent` came."""

    def add_requests(self, block: Sequence[HeardRequest], span_s: float) -> None:
        kept = math.exp(-len(block) / _RECENT_REQUESTS)
        if len(self.gateways) > _MOST_GATEWAYS:
            self.gateways = self.busiest(_MOST_GATEWAYS // 2)
        for record in self.gateways.values():
            record.asked *= kept
            record.priced_out *= kept
            record.spent *= kept
        self.span_s = self.span_s * kept + span_s
        for gateway, requests in by_gateway(block).items():
            record = self._record_of(gateway)
            record.asked += len(requests)
            if offered := [each.offered for each in requests if each.offered is not None]:
                count, kept = len(offered), math.exp(-len(offered) / _OWN_MEMORY)
                paid = sum([each.paid for each in requests]) + count * _LEAST_PRICE
                record.offers = record.offers * kept + count
                record.offered = record.offered * kept + sum(offered) + count * _LEAST_PRICE
                record.taken = record.taken * kept + paid
                record.spent += paid
            if len(offered) < len(requests):
                reasons = [each.declined for each in requests]
                record.priced_out += reasons.count("below_threshold")
                # No plan will ever make these an offer, so they cannot wait to be judged by one.
                going_price = record.offered / record.offers if record.offers else 0.0
                self.add_refusals(gateway, reasons.count("deadline_infeasible"), going_price)

    def add_refusals(self, gateway: str, count: float, price: float) -> None:
        record, kept = self._record_of(gateway), math.exp(-count / _OWN_MEMORY)
        record.offers = record.offers * kept + count
        record.offered = record.offered * kept + count * (price + _LEAST_PRICE)
        record.taken *= kept

    def add_leases(self, ended: Sequence[HeardLease], live: Sequence[HeardLease]) -> None:
        live_price_s: dict[str, float] = {}
        for lease in live:
            more = (lease.price + _LEAST_PRICE) * (lease.paid_s or 0.0)
            live_price_s[lease.gateway] = live_price_s.get(lease.gateway, 0.0) + more
        for gateway, leases in by_gateway(ended).items():
            record, kept = self._record_of(gateway), math.exp(-len(leases) / _OWN_MEMORY)
            count, prices, price_s = 0, 0.0, 0.0
            for lease in leases:
                if lease.paid_s is None:
                    record.taken -= lease.price
                    record.spent = max(record.spent - lease.price, 0.0)
                    continue
                price_s += (lease.price + _LEAST_PRICE) * lease.paid_s
                if not lease.goes_on:
                    count, prices = count + 1, prices + lease.price + _LEAST_PRICE
            record.leases = record.leases * kept + count
            record.prices = record.prices * kept + prices
            record.price_s = record.price_s * kept + price_s
        for gateway, record in self.gateways.items():
            now = live_price_s.get(gateway, 0.0)
            record.price_s += now - record.live_price_s
            record.live_price_s = now

    def judge(self, billing: Billing | None, mean_hold_s: float) -> None:
        """Set each gateway's share."""
        records = list(self.gateways.values())
        by_time = billing is None or billing.per_s is not None
        holds_s = [each.hold_s(mean_hold_s) if by_time else mean_hold_s for each in records]
        typical_taken, typical_hold_s = self._typical(records, holds_s, mean_hold_s)
        hold_slack = _UNBILLED_SLACK if billing is None else _SLACK
        for record, hold_s in zip(records, holds_s, strict=True):
            record.hold_share = 1.0
            if by_time:
                record.hold_share = _share(hold_slack * hold_s, typical_hold_s, record.leases)
            taken = _share(_SLACK * record.taken_share, typical_taken, record.offers)
            record.share = taken * record.hold_share
        _bound_the_loudest(records)

    def busiest(self, count: int) -> dict[str, GatewayRecord]:
        return dict(sorted(self.gateways.items(), key=lambda item: -item[1].asked)[:count])

    def most_discounted(self) -> tuple[str, float] | None:
        """The gateway of whose requests the most are left out, with the share that counts."""
        doubted = [item for item in self.gateways.items() if item[1].share < DOUBTED]
        doubted = [item for item in doubted if item[1].asked >= 1]
        if not doubted:
            return None
        gateway, record = max(doubted, key=lambda item: item[1].asked * (1 - item[1].share))
        return gateway, record.share

    def _record_of(self, gateway: str) -> GatewayRecord:
        return self.gateways.get(gateway) or self.gateways.setdefault(gateway, GatewayRecord())

    def _typical(
        self, records: Sequence[GatewayRecord], holds_s: Sequence[float], mean_hold_s: float
    ) -> tuple[float, float]:
        """The medians, by money, of the share of offers that is taken and of the hold.

        Whoever has shut the others out is the only one who pays. So each of those that go on
        asking weighs as up to one VMI at the going price, and those never served as one in all.
        """
        price = sum(each.offered for each in records) / (sum(each.offers for each in records) or 1)
        votes, asked, unserved = [], 0.0, 0.0
        for record, hold_s in zip(records, holds_s, strict=True):
            asked += record.asked
            if record.offers:
                would_pay = min(record.asked * hold_s, self.span_s) * price * record.taken_share
                votes.append((record.taken_share, hold_s, max(record.spent * hold_s, would_pay)))
            else:
                unserved += record.priced_out
        if unserved > _SHUT_OUT * asked:
            votes.append((1.0, max(self.span_s / unserved, mean_hold_s), self.span_s * price))
        return (
            _median((taken, money) for taken, _, money in votes),
            _median((hold_s, money) for _, hold_s, money in votes),
        )


def _share(paid: float, typical: float, cases: float) -> float:
    if paid >= typical or cases <= 1:
        return 1.0
    return min(paid / typical + math.exp((1 - cases) / _DOUBT), 1.0)


def _bound_the_loudest(records: Sequence[GatewayRecord]) -> None:
    money = [record.spent * record.hold_share for record in records]
    if not (in_all := sum(money)):
        return
    counted = [record.asked * record.share for record in records]
    # A geometric mean, so that a flood cannot raise its own bound by paying a little. Where most
    # gateways outnumber the payers, it is the payers that are out of the ordinary.
    typical = math.exp(sum(map(mul, money, map(math.log1p, counted))) / in_all)
    typical = max(typical, sorted(counted)[len(counted) // 4])
    most = _LOUDEST * typical + sum(each for each in counted if each <= _LOUDEST * typical)
    for record, requests in zip(records, counted, strict=True):
        if requests > most:
            record.share *= most / requests


def _median(weighted: Iterable[tuple[float, float]]) -> float:
    ordered = sorted(weighted, reverse=True)
    totals = list(accumulate(weight for _, weight in ordered))
    halves = (
        pair[0] for pair, total in zip(ordered, totals, strict=True) if 2 * total >= totals[-1]
    )
    return next(halves, 0.0)
