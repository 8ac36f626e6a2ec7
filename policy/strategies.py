"""The five strategies that the paper compares its policy with.

The paper gives them no prices. Here `ideal`, which needs no reports, charges the whole QoE. Each
of the others charges the VMI's quality times the least urgency that would still have won it.
Under hard deadlines they all choose among the VMIs that are fast enough.
"""

from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from itertools import pairwise

import numpy as np

from policy.market import Market
from policy.plan import Plan
from policy.units import Floats, Indices

GREEDY_CHANCE = 0.5
"""The paper's ε."""
DECLINED = -1
_BOOKED_TOGETHER = 5000
"""A solver's time grows faster than its problem, so a long run is cut where no lease spans."""


@dataclass(frozen=True)
class Requests:
    """In order of arrival. A lease that ends as a request arrives is over by then."""

    market: Market
    times_s: Floats
    deadlines_ms: Floats
    ends_s: Floats

    def __len__(self) -> int:
        return len(self.times_s)

    def part(self, rows: slice) -> "Requests":
        return Requests(self.market, self.times_s[rows], self.deadlines_ms[rows], self.ends_s[rows])

    @cached_property
    def urgencies(self) -> Floats:
        urgencies: Floats = (1.0 / self.deadlines_ms) ** (1.0 / self.market.eta)
        return urgencies

    @cached_property
    def fast_enough(self) -> Indices:
        """For each request, how many VMIs would do, counting from the fastest."""
        delays_ms = np.array(self.market.delays_ms)
        if self.market.deadlines == "soft":
            return np.full(len(self), len(delays_ms))
        return delays_ms.searchsorted(self.deadlines_ms, side="right")

    @cached_property
    def outlasted(self) -> Indices:
        """For each request, the first one that would arrive after its lease was over."""
        return np.maximum(self.times_s.searchsorted(self.ends_s), np.arange(1, len(self) + 1))


@dataclass(frozen=True)
class Sales:
    """For each request, the index of its VMI or `DECLINED`, and what it paid."""

    vmis: Indices
    prices: Floats

    @staticmethod
    def none(count: int) -> "Sales":
        return Sales(np.full(count, DECLINED), np.zeros(count))

    def qualities(self, market: Market) -> Floats:
        """Zero for a request that was declined."""
        return np.where(self.vmis == DECLINED, 0.0, market.qualities[self.vmis])

    def charged(self, market: Market, urgencies: Floats | float) -> "Sales":
        """The same grants, each at its VMI's quality times the given urgency."""
        return Sales(self.vmis, market.price_scale * self.qualities(market) * urgencies)


class FreeFleet:
    """The free VMIs, fastest first, as a strategy goes through the requests."""

    def __init__(self, requests: Requests) -> None:
        self.free = list(range(len(requests.market.delays_ms)))
        self.sales = Sales.none(len(requests))
        self.returns: list[tuple[int, int]] = []
        """A heap of the leased VMIs, each after the first request that will find it free."""
        self._outlasted = requests.outlasted.data

    def advance(self, request: int) -> Iterator[int]:
        """Free the VMIs whose leases are over by this request, and yield them."""
        while self.returns and self.returns[0][0] <= request:
            _, vmi = heappop(self.returns)
            insort(self.free, vmi)
            yield vmi

    def choices(self, request: int, fast_enough: int) -> int:
        """How many of the VMIs that are free for this request would do."""
        if self.returns and self.returns[0][0] <= request:
            list(self.advance(request))
        return bisect_left(self.free, fast_enough)

    def grant(self, request: int, rank: int) -> int:
        vmi = self.sales.vmis[request] = self.free.pop(rank)
        heappush(self.returns, (self._outlasted[request], vmi))
        return vmi


def pessimistic(requests: Requests, plan: Plan) -> Sales:
    """Admits as the policy does, then gives the best free VMI."""
    return _admitted_by_policy(requests, plan, best=True)


def optimistic(requests: Requests, plan: Plan) -> Sales:
    """Admits as the policy does, then gives the worst free VMI."""
    return _admitted_by_policy(requests, plan, best=False)


def _admitted_by_policy(requests: Requests, plan: Plan, *, best: bool) -> Sales:
    market, fleet, stock = plan.market, FreeFleet(requests), plan.stock()
    elapsed = requests.times_s % market.window_s if market.window_s else np.zeros(len(requests))
    cutoffs = np.zeros(len(requests))
    for request, (elapsed_s, deadline_ms, fast_enough) in enumerate(
        zip(elapsed.data, requests.deadlines_ms.data, requests.fast_enough.data, strict=True)
    ):
        for vmi in fleet.advance(request):
            stock.give_back(vmi)
        choices = fleet.choices(request, fast_enough)
        if choices and not isinstance(stock.offer(deadline_ms, elapsed_s), str):
            cutoffs[request] = stock.lowest_cutoff(elapsed_s)
            stock.take(fleet.grant(request, 0 if best else choices - 1))
    return fleet.sales.charged(market, np.minimum(cutoffs, requests.urgencies))


def greedy(requests: Requests, rng: np.random.Generator) -> Sales:
    """Tosses a coin, and gives a free VMI at random."""
    fleet, fast_enough = FreeFleet(requests), requests.fast_enough.data
    lucky = np.flatnonzero(rng.random(len(requests)) < GREEDY_CHANCE)
    for request, draw in zip(lucky.data, rng.random(len(lucky)).data, strict=True):
        if choices := fleet.choices(request, fast_enough[request]):
            fleet.grant(request, int(draw * choices))
    return fleet.sales.charged(requests.market, _least_bids(requests))


def auction(requests: Requests) -> Sales:
    """Sells the best free VMI once in each period, to the period's most urgent request.

    The window has a period for each VMI. Where leases end sooner, the mean hold has.
    """
    market, fleet = requests.market, FreeFleet(requests)
    cycle_s = market.mean_hold_s or np.inf
    if market.policy == "window":
        cycle_s = min(cycle_s, market.window_s or np.inf)
    periods = requests.times_s // (cycle_s / len(market.delays_ms))
    starts = np.append(np.flatnonzero(np.diff(periods, prepend=-1)), len(requests)).data
    urgencies, fast_enough, bids = (
        requests.urgencies.data,
        requests.fast_enough.data,
        _least_bids(requests),
    )
    for first, end in pairwise(starts):
        if not fleet.choices(first, len(market.delays_ms)):
            continue
        bidders = [request for request in range(first, end) if fast_enough[request] > fleet.free[0]]
        bidders.sort(key=urgencies.__getitem__, reverse=True)
        if len(bidders) > 1:
            bids[bidders[0]] = urgencies[bidders[1]]
        if bidders:
            fleet.grant(bidders[0], 0)
    return fleet.sales.charged(market, bids)


def _least_bids(requests: Requests) -> Floats:
    """What an application could claim and still be believed, when nothing else is asked of it."""
    return requests.urgencies.clip(max=requests.market.demand.urgencies.item(0))


def ideal(requests: Requests) -> Sales:
    """Knows every request. The most urgent go first, each to the best VMI free for its whole lease.

    No schedule has more QoE where leases last out their window. Where they end sooner, one might.
    """
    sales, first = Sales.none(len(requests)), 0
    # Where no lease spans a gap, the two sides are booked apart, in far less memory.
    gaps = np.maximum.accumulate(requests.outlasted) == np.arange(1, len(requests) + 1)
    for end in (np.flatnonzero(gaps) + 1).data:
        if end - first >= _BOOKED_TOGETHER or end == len(requests):
            sales.vmis[first:end] = _book(requests.part(slice(first, end)))
            first = end
    return sales.charged(requests.market, requests.urgencies)


def _book(requests: Requests) -> Indices:
    vmis, bookings = np.full(len(requests), DECLINED), _Bookings(requests)
    fast_enough, outlasted = requests.fast_enough.data, requests.outlasted.data
    for request in np.argsort(-requests.urgencies, kind="stable").data:
        busy = bookings.busy(request, outlasted[request])
        vmi = (~busy & (busy + 1)).bit_length() - 1  # the lowest bit that is clear
        if vmi < fast_enough[request]:
            bookings.book(request, outlasted[request], vmi)
            vmis[request] = vmi
    return vmis


class _Bookings:
    """Two segment trees over the requests, whose nodes are sets of VMIs held as bits.

    A booking clashes with a span if it covers the span's first request, or begins inside it.
    """

    def __init__(self, requests: Requests) -> None:
        longest = int((requests.outlasted - np.arange(len(requests))).max(initial=0))
        self._levels = longest.bit_length()
        self._leaves = 1 << len(requests).bit_length()
        self._bits = [1 << vmi for vmi in range(len(requests.market.delays_ms))]
        self._covering = [0] * (2 * self._leaves)
        self._beginning = [0] * (2 * self._leaves)

    def busy(self, first: int, end: int) -> int:
        busy, leaf = 0, first + self._leaves
        for level in range(self._levels):
            busy |= self._covering[leaf >> level]
        for node in self._nodes(first, end):
            busy |= self._beginning[node]
        return busy

    def book(self, first: int, end: int, vmi: int) -> None:
        # Most nodes hold one VMI, and share its integer.
        bit, leaf = self._bits[vmi], first + self._leaves
        beginning, covering = self._beginning, self._covering
        for level in range(self._levels):
            node = leaf >> level
            beginning[node] = beginning[node] | bit if beginning[node] else bit
        for node in self._nodes(first, end):
            covering[node] = covering[node] | bit if covering[node] else bit

    def _nodes(self, first: int, end: int) -> Iterator[int]:
        left, right = first + self._leaves, end + self._leaves
        while left < right:
            if left & 1:
                yield left
            if right & 1:
                yield right - 1
            left, right = (left + 1) >> 1, right >> 1
