"""One region's estimate of its demand, and when that is worth a new plan."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, TypeVar

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from broker.config.model import DemandConfig, RegionConfig, Vmi
from broker.learning.deadlines import Quantiles, describe
from broker.learning.demand_mismatch import misfit_of
from broker.learning.flood_filter import GatewayShares
from broker.learning.load import Gaps, Hold, Rate
from broker.learning.prior import prior_of
from broker.learning.sample import Sample

_STORED = 1024
_FIRST_BLOCK, _BLOCK, _MOST_WAITING = 8, 256, 4096
_BLOCK_S = 0.25
"""Requests that come faster than a block in this time are counted, and only some are sampled."""
_TRUST_GUESS = 32
_MOST_LOAD = 1e9
_LOAD_MOVED, _DEADLINES_MOVED = 0.2, 0.1
_SETTLE_S, _LOAD_JUMPED = 30.0, math.log(2)
"""So soon after a new estimate, only a jump counts. A busy region would follow each ripple."""
_Item = TypeVar("_Item")


class Memory(Struct):
    """All that survives a restart."""

    requests: int = 0
    duration_s: float = 0.0
    leases_ended: int = 0
    sample_ms: list[float] = []
    """The latest part of the sample. It is filled only for storing."""
    gateways: GatewayShares = field(default_factory=GatewayShares)
    rate: Rate = field(default_factory=Rate)
    hold: Hold = field(default_factory=Hold)
    gaps: Gaps = field(default_factory=Gaps)
    estimate: DemandConfig | None = None
    marks: Quantiles = Quantiles()
    """Of the sample that gave the estimate."""
    changed_at_s: float | None = None


class Learner:
    """Hears every request, and looks at them a block at a time.

    The estimate only moves in `review`, after the requests that moved it have been answered.
    """

    def __init__(self, config: RegionConfig, memory: str | None = None) -> None:
        self._config = config
        self._known = Memory() if memory is None else msgspec.json.decode(memory, type=Memory)
        self.misfit: str | None = None
        """Why the requests do not fit the demand that the region was told, if they do not."""
        self._sample = Sample(self._known.sample_ms, self._known.marks)
        self._known.sample_ms = []
        self._waiting: list[tuple[str, float, bool, float]] = []
        self._ended: list[tuple[str, float]] = []
        self._since_s: float | None = None
        self._holds_due = 0
        """The live leases are gone through once in as many requests, which costs each little."""

    def follow(self, config: RegionConfig) -> None:
        """Go on under a new configuration, with all that was learnt."""
        changed, self._config = config.demand != self._config.demand, config
        if changed:
            self._check_fit(sorted(self._sample.deadlines_ms))

    def memory(self) -> str:
        sample_ms = self._sample.deadlines_ms[-_STORED:]
        stored = replace(self._known, requests=self._requests, sample_ms=sample_ms)
        return msgspec.json.encode(stored).decode()

    def hear(self, gateway: str, deadline_ms: float, granted: bool, time_s: float) -> None:
        """Take note of a fresh request. Quotes and repeats are not demand."""
        self._waiting.append((gateway, deadline_ms, granted, time_s))

    def lease_ended(self, began_s: float, time_s: float, gateway: str = "") -> None:
        self._ended.append((gateway, time_s - began_s))

    def review(self, time_s: float, live_began_s: Callable[[], Iterable[float]]) -> bool:
        """Look at what was heard, if it is time to. True if `demand` now needs a new plan."""
        if len(self._waiting) < _FIRST_BLOCK or not self._is_due(time_s):
            return False
        known = self._known
        flooders = self._take_block()
        if flooders or self._sample.is_due or known.requests >= self._holds_due:
            self._count_holds(time_s, list(live_began_s()), flooders)
        estimate = self._with_load(known.estimate, time_s) if known.estimate else None
        if self._sample.is_due:
            estimate = self._with_deadlines(estimate)
        if estimate is known.estimate:
            return False
        known.estimate, known.changed_at_s = estimate, time_s
        return self._config.demand.learn

    def demand(self, vmis: tuple[Vmi, ...]) -> DemandConfig:
        """A complete demand to plan with."""
        told = self._config.demand
        if not told.learn:
            return told
        return self._known.estimate or prior_of(self._config, vmis)

    @property
    def has_estimate(self) -> bool:
        return self._known.estimate is not None

    def report(self) -> dict[str, Any]:
        """What has been learnt, as plain JSON values. Until there is an estimate, most is None."""
        estimate, shares = self._known.estimate or DemandConfig(), self._known.gateways
        return {
            "learning": self._config.demand.learn,
            "misfit": self.misfit,
            "requests": self._requests,
            "rate_per_s": next(iter(estimate.rates_per_s), None),
            "mean_hold_s": estimate.mean_hold_s,
            "deadlines_ms": list(estimate.deadlines_ms),
            "weights": list(estimate.weights),
            "smooth": estimate.smooth,
            "changed_at_s": self._known.changed_at_s,
            "discounted_gateway": shares.busiest if shares.believed < 1 else None,
        }

    @property
    def _requests(self) -> int:
        return self._known.requests + len(self._waiting)

    def _is_due(self, time_s: float) -> bool:
        known, waiting = self._known, len(self._waiting)
        size, waited_s = len(self._sample), time_s - self._waiting[0][3]
        if size < _BLOCK:
            guess = self._config.demand
            if not size and guess.learn and guess.has_deadlines:
                return waiting >= _TRUST_GUESS
            return waiting >= size / 2
        if waiting >= _BLOCK:
            return waited_s >= _BLOCK_S or waiting >= _MOST_WAITING
        return waiting >= _BLOCK / 4 and waited_s >= max(3 * known.hold.mean_s, _BLOCK_S)

    def _take_block(self) -> set[str]:
        """Count the requests that are believed. Return the gateways that may be flooding."""
        known, shares, flooder = self._known, self._known.gateways, self._known.gateways.flooder
        waiting, self._waiting = self._waiting, []
        since_s = waiting[0][3] if self._since_s is None else self._since_s
        self._since_s = waiting[-1][3]
        span_s = max(self._since_s - since_s, 0.0)
        known.requests += len(waiting)
        known.duration_s += span_s
        sampled = waiting if flooder else _some(waiting, 2 * _BLOCK / len(waiting))
        senders, block_ms, granted, times_s = zip(*sampled, strict=True)
        if sampled is not waiting:
            times_s = tuple(heard[3] for heard in waiting[:_BLOCK])
        known.gaps.add((since_s, *times_s))
        doubts = shares.add(senders, granted, span_s)
        for gateway, share in doubts.items():
            senders, block_ms = _thinned(senders, block_ms, gateway, share)
        shares.fade(len(senders))
        if shares.flooder not in (None, flooder) and self._sample.forget(shares.flooder):
            # What it asked before it stood out cannot be taken back from these.
            known.rate, known.hold = Rate(), Hold(known.hold.mean_s, ended=1.0)
        known.rate.add(len(senders) * len(waiting) / len(sampled), span_s, known.hold.mean_s)
        if shares.surging is not None:
            senders, block_ms = _thinned(senders, block_ms, shares.surging, 0.0)
        self._sample.add(senders, block_ms)
        return {
            gateway for gateway, share in doubts.items() if not share or gateway == shares.surging
        }

    def _count_holds(self, time_s: float, live_began_s: list[float], flooders: set[str]) -> None:
        known, hold = self._known, self._known.hold
        live = len(live_began_s)
        live_s = live * time_s - math.fsum(live_began_s)
        held_s = [each_s for gateway, each_s in self._ended if gateway not in flooders]
        if flooders:
            # Their live leases cannot be told from the others', so only ended ones count.
            live, hold.live_s = 0, live_s
        if not hold.ended and not hold.held_s and (guess_s := self._config.demand.mean_hold_s):
            hold.held_s, hold.ended = guess_s, 1.0
        hold.add(len(held_s), math.fsum(held_s), live, live_s)
        known.leases_ended += len(held_s)
        self._ended, self._holds_due = [], known.requests + len(live_began_s)

    def _load(self) -> dict[str, Any]:
        hold_s = self._known.hold.planned_s
        rate_per_s = min(self._known.rate.per_s, _MOST_LOAD / hold_s)
        return {
            "rates_per_s": (float(f"{rate_per_s:.4g}"),),
            "mean_hold_s": float(f"{hold_s:.4g}"),
        }

    def _with_load(self, estimate: DemandConfig, time_s: float) -> DemandConfig:
        rate, hold = self._known.rate, self._known.hold
        moves = (
            math.log(rate.per_s / estimate.rates_per_s[0]),
            math.log(hold.planned_s / (estimate.mean_hold_s or 1.0)),
        )
        chance = 3 * math.sqrt(1 / max(rate.requests, 1.0) + 1 / max(hold.ended, 1.0))
        settled = time_s >= (self._known.changed_at_s or 0.0) + _SETTLE_S
        least = max(_LOAD_MOVED if settled else _LOAD_JUMPED, chance)
        if max(*map(abs, moves), abs(sum(moves))) < min(least, 1.0):
            return estimate
        moved = replace(estimate, **self._load())
        return estimate if moved == estimate else moved

    def _with_deadlines(self, estimate: DemandConfig | None) -> DemandConfig | None:
        known, new_regime = self._known, self._sample.new_regime
        ordered_ms = self._sample.ordered()
        self._check_fit(ordered_ms)
        doubled = len(ordered_ms) >= 2 * known.marks.size
        if not (new_regime or doubled or known.marks.rule_out(ordered_ms, _DEADLINES_MOVED)):
            return estimate
        known.marks = self._sample.marks
        return replace(describe(ordered_ms), learn=True, **self._load())

    def _check_fit(self, ordered_ms: Sequence[float]) -> None:
        config, known = self._config, self._known
        told = not config.demand.learn
        self.misfit = misfit_of(config, ordered_ms, known.rate, known.hold) if told else None


def _thinned(
    senders: tuple[str, ...], block_ms: tuple[float, ...], gateway: str, share: float
) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """A block with only this share of one gateway's requests."""
    its = [at for at, sender in enumerate(senders) if sender == gateway]
    dropped = set(its).difference(_some(its, share))
    kept = [at not in dropped for at in range(len(senders))]
    return tuple(compress(senders, kept)), tuple(compress(block_ms, kept))


def _some(items: list[_Item], share: float) -> list[_Item]:
    """About this share of them, spread so that no short cycle in their order is favoured."""
    if share >= 1:
        return items
    size = len(items)
    count = round(size * share)
    return [items[int((step + step * 0.618034 % 1) * size / count)] for step in range(count)]
