"""The estimate of one service's demand, and when that is worth a new plan."""

import math
from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from broker.config.model import DemandConfig, RegionConfig
from broker.learning.deadlines import describe
from broker.learning.memory import ServiceMemory
from broker.learning.observations import HeardLease, HeardRequest, RegionNow
from broker.learning.payments import DOUBTED
from broker.learning.price_setters import PriceSetters, least_deadline_ms
from broker.learning.rate_and_hold import Hold, Rate
from broker.learning.sample import RequestSample
from broker.learning.zones import as_listed, kinds_of

_FIRST_BLOCK = 8
"""Even so few say more than a prior that knows nothing."""
_TRUST_GUESS = 32
"""A guess of the deadlines is taken to be as good as a sample of this size."""
_BLOCK = 256
"""Enough to show that a fifth of the requests have changed, and to spread the cost of a look."""
_BLOCK_S, _MOST_WAITING = 0.25, 4096
"""Faster requests are all counted, but only two blocks of them in this time are looked into. That
keeps a busy region's cost down, and the second figure bounds its memory."""
_MOST_LOAD = 1e9
"""Well inside what the tables can be computed for."""
_LOAD_MOVED, _MIX_MOVED = 0.2, 0.1
"""As a logarithm and as an angle. A plan that is this far off loses about 1% of its revenue."""
_SETTLE_S, _LOAD_JUMPED = 30.0, math.log(2)
"""So soon after a new estimate, only a jump counts. A busy region would follow each ripple."""
_GOLDEN = 0.618034
"""Its multiples pick items evenly, and favour no short cycle in their order."""


class ServiceLearner:
    def __init__(self, name: str | None, known: ServiceMemory) -> None:
        terms = known.sample_terms or [(None, None)] * len(known.sample_ms)
        stored = [
            HeardRequest("", deadline_ms, zone=zone, capped=capped)
            for deadline_ms, (zone, capped) in zip(known.sample_ms, terms, strict=True)
        ]
        known.sample_ms, known.sample_terms = [], []
        self.known = known
        self.sample = RequestSample(stored, known.marks, known.mix)
        self.waiting: list[HeardRequest] = []
        self.ended: list[HeardLease] = []
        self.ordered_ms: list[float] = []
        """The sample's deadlines when it was last looked at whole."""
        self.last_heard_s: float | None = None
        self._name = name
        self._setters = PriceSetters()
        self._most_kinds = 0
        self._counted_until_s: float | None = None
        self._leases_due = 0
        self._quiet_since = 0.0, known.requests if known.silent else -1, 0
        """A time, with its own requests and the region's then."""

    @property
    def requests(self) -> int:
        return self.known.requests + len(self.waiting)

    def memory(self, most_requests: int, most_gateways: int) -> ServiceMemory:
        known, latest = self.known, self.sample.requests[-most_requests:]
        zones = self.sample.zones
        terms = [(as_listed(each.zone, zones) if zones else None, each.capped) for each in latest]
        return replace(
            known,
            requests=self.requests,
            sample_ms=[each.deadline_ms for each in latest],
            sample_terms=terms if any(map(any, terms)) else [],
            payments=replace(known.payments, gateways=known.payments.busiest(most_gateways)),
        )

    def follow_fleet(self, zones: Collection[str], most_kinds: int, *, changed: bool) -> None:
        """`most_kinds` is 0 in a region without pools."""
        known, sample = self.known, self.sample
        sample.zones, self._most_kinds = zones, most_kinds
        if not most_kinds:
            known.kinds = ()
        elif len(sample) and (changed or not 0 < len(known.kinds) <= most_kinds):
            least_ms = least_deadline_ms(sample.ordered())
            known.kinds = kinds_of(sample.requests, zones, most_kinds, least_ms)
            known.mix = sample.mix

    def is_due(self, region: RegionConfig, time_s: float) -> bool:
        waiting, size, known = len(self.waiting), len(self.sample), self.known
        if waiting < _FIRST_BLOCK:
            return len(self.ended) >= _MOST_WAITING
        if size < _BLOCK:
            trusted = not size and region.demand.learn and region.demand.has_deadlines
            return waiting >= (_TRUST_GUESS if trusted else size / 2)
        waited_s = time_s - self.waiting[0].time_s
        if waiting >= _BLOCK:
            return waited_s >= _BLOCK_S or waiting >= _MOST_WAITING
        few = waiting < _BLOCK / 4 and waited_s * known.rate.per_s < 4 * _BLOCK
        return not few and waited_s >= max(3 * known.hold.mean_s, _BLOCK_S)

    def review(self, region: RegionConfig, time_s: float, now: RegionNow) -> bool:
        """Look at what was heard. True if there is a new estimate."""
        known, waiting, self.waiting = self.known, self.waiting, []
        if not waiting:
            self._count_leases(region, now.live_leases(self._name))
            return False
        block = self._count_requests(waiting)
        absent = set()
        for request, count in self._setters.missing(block):
            absent.add(request.gateway)
            if (price := now.plain_price(self._name, request)) is not None:
                known.payments.add_refusals(request.gateway, count, price)
        if known.requests >= self._leases_due:
            self._count_leases(region, now.live_leases(self._name))
        else:
            known.payments.judge(region.billing, known.hold.mean_s)
        self._take_back(absent)
        self._take_in(block, len(waiting) / len(block))
        estimate = self._with_load(known.estimate, time_s) if known.estimate else None
        if self.sample.is_due:
            estimate = self._with_sample(estimate)
        if estimate is known.estimate:
            return False
        known.estimate, known.changed_at_s = estimate, time_s
        return True

    def falls_silent(self, time_s: float, region_requests: int) -> bool:
        """Whether it has just paused, while a block of requests came for the other services."""
        known, (since_s, requests, region_before) = self.known, self._quiet_since
        if requests != self.requests:
            self._quiet_since = time_s, self.requests, region_requests
        elif known.estimate and not known.silent and region_requests - region_before >= _BLOCK:
            known.silent = time_s - since_s > known.rate.pause_s(known.hold.mean_s)
            return known.silent
        return False

    def is_back(self) -> bool:
        """Whether a silent service has been asked for again. Its old estimate then stands."""
        self.known.silent = self.requests == self._quiet_since[1]
        return not self.known.silent

    def _count_requests(self, waiting: list[HeardRequest]) -> list[HeardRequest]:
        """Return those to look into."""
        known, size = self.known, len(waiting)
        since_s = waiting[0].time_s if self.last_heard_s is None else self.last_heard_s
        self.last_heard_s = waiting[-1].time_s
        known.requests += size
        known.duration_s += self.last_heard_s - since_s
        known.gaps.add([since_s, *[each.time_s for each in waiting[:_BLOCK]]])
        if size > (count := 2 * _BLOCK):
            waiting = [waiting[int((n + n * _GOLDEN % 1) * size / count)] for n in range(count)]
        known.payments.add_requests(waiting, (self.last_heard_s - since_s) * len(waiting) / size)
        return waiting

    def _count_leases(self, region: RegionConfig, live: list[HeardLease]) -> None:
        known, hold, ended, self.ended = self.known, self.known.hold, self.ended, []
        # So each request bears the cost of looking at two live leases at most.
        self._leases_due = known.requests + len(live) // 2
        if not hold.ended and not hold.held_s and (guess_s := region.demand.mean_hold_s):
            hold.held_s, hold.ended = guess_s, 1.0
        known.payments.add_leases(ended, live)
        known.payments.judge(region.billing, hold.mean_s)
        # A gateway whose short holds make its requests count for less has as many fewer leases, so
        # that the rate times the hold is still the load.
        records = known.payments.gateways
        whole = [each.gateway for each in ended if each.paid_s is not None and not each.goes_on]
        hold.add(
            sum([records[gateway].hold_share for gateway in whole]),
            sum([each.held_s for each in ended]),
            len(live),
            sum([each.held_s for each in live]),
        )
        known.leases_ended += len(whole)

    def _take_back(self, absent: Collection[str]) -> None:
        """Thin what a gateway asked before it was found not to pay for it."""
        known, sample, shares = self.known, self.sample, {}
        for gateway, record in known.payments.gateways.items():
            if gateway in absent and record.share < DOUBTED:
                shares[gateway] = 0.0
            elif 2 * record.share < record.sampled_share:
                shares[gateway] = record.share / record.sampled_share
            if gateway in shares or record.share > record.sampled_share:
                record.sampled_share = record.share
        if not shares or len(kept := _thinned(sample.requests, shares, 0)) == len(sample):
            return
        if len(kept) < (1 - _LOAD_MOVED) * len(sample):
            known.rate, known.hold = Rate(), Hold(known.hold.mean_s, ended=1.0)
        # A few urgent requests can be most of the worth.
        before, after = (
            sum([1 / each.deadline_ms for each in rs]) for rs in (sample.requests, kept)
        )
        sample.keep_only(kept, new_regime=after < (1 - _MIX_MOVED) * before)

    def _take_in(self, block: list[HeardRequest], stands_for: float) -> None:
        known = self.known
        records = known.payments.gateways.items()
        if shares := {gateway: record.share for gateway, record in records if record.share < 1}:
            block = _thinned(block, shares, known.requests)
        if not block:
            return
        times_s = [each.time_s for each in block]
        since_s = times_s[0] if self._counted_until_s is None else self._counted_until_s
        self._counted_until_s = times_s[-1]
        known.rate.add(len(block) * stands_for, [since_s, *times_s], known.hold.mean_s)
        self.sample.add(block)

    def _load(self) -> dict[str, Any]:
        hold_s = self.known.hold.planned_s
        rate_per_s = min(self.known.rate.per_s, _MOST_LOAD / hold_s)
        return {
            "rates_per_s": (float(f"{rate_per_s:.4g}"),),
            "mean_hold_s": float(f"{hold_s:.4g}"),
        }

    def _with_load(self, estimate: DemandConfig, time_s: float) -> DemandConfig:
        rate, hold = self.known.rate, self.known.hold
        if not rate.requests:
            return estimate
        moves = (
            math.log(rate.per_s / estimate.rates_per_s[0]),
            math.log(hold.planned_s / (estimate.mean_hold_s or 1.0)),
        )
        chance = 3 * math.sqrt(1 / max(rate.requests, 1.0) + 1 / max(hold.ended, 1.0))
        settled = time_s >= (self.known.changed_at_s or 0.0) + _SETTLE_S
        least = max(_LOAD_MOVED if settled else _LOAD_JUMPED, chance)
        if max(*map(abs, moves), abs(sum(moves))) < min(least, 1.0):
            return estimate
        moved = replace(estimate, **self._load())
        return estimate if moved == estimate else moved

    def _with_sample(self, estimate: DemandConfig | None) -> DemandConfig | None:
        known, sample = self.known, self.sample
        new_regime, self.ordered_ms = sample.new_regime, sample.ordered()
        if not (
            new_regime
            or len(sample) >= 2 * known.marks.size
            or known.marks.rule_out(self.ordered_ms, _MIX_MOVED)
            or known.mix.rule_out(sample.mix, _MIX_MOVED)
        ):
            return estimate
        known.marks, known.mix = sample.marks, sample.mix
        self._setters = PriceSetters(sample.requests, self.ordered_ms)
        least_ms = least_deadline_ms(self.ordered_ms)
        if self._most_kinds:
            known.kinds = kinds_of(sample.requests, sample.zones, self._most_kinds, least_ms)
        too_urgent = bisect_left(self.ordered_ms, least_ms)
        planned_ms = [least_ms] * too_urgent + self.ordered_ms[too_urgent:]
        return replace(describe(planned_ms), learn=True, **self._load())


def _thinned(
    requests: Sequence[HeardRequest], shares: Mapping[str, float], start: int
) -> list[HeardRequest]:
    """With only these shares of some gateways' requests."""
    return [
        each
        for number, each in enumerate(requests, start + 1)
        if each.gateway not in shares or number * _GOLDEN % 1 < shares[each.gateway]
    ]
