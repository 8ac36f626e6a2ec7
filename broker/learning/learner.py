"""One region's estimate of its demand, and when that is worth a new plan."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, TypeVar

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from broker.config.fleet import MAX_DELAY_MS, MIN_DELAY_MS
from broker.config.model import DemandConfig, RegionConfig, Vmi
from broker.learning.deadlines import Marks, describe, marks_of
from broker.learning.gateways import GatewayShares
from broker.learning.load import Gaps, Hold, Rate
from broker.learning.misfit import misfit_of

SAMPLE = 4096
"""The deadlines of this many recent requests are kept."""
_STORED = 1024
_FIRST_BLOCK, _BLOCK, _MOST_WAITING = 8, 256, 4096
_BLOCK_S = 0.25
"""Requests that come faster than a block in this time are counted, and only some are sampled."""
_TRUST_GUESS = 32
_COLD_DEADLINE_MS, _COLD_HOLD_S = 60_000.0, 60.0
_MOST_LOAD = 1e9
_LOAD_MOVED, _DEADLINES_MOVED = 0.2, 0.04
_Item = TypeVar("_Item")


class Memory(Struct):
    """All that survives a restart."""

    requests: int = 0
    duration_s: float = 0.0
    leases_ended: int = 0
    sample_ms: list[float] = []
    """Oldest first, since the last change of regime."""
    gateways: GatewayShares = field(default_factory=GatewayShares)
    rate: Rate = field(default_factory=Rate)
    hold: Hold = field(default_factory=Hold)
    gaps: Gaps = field(default_factory=Gaps)
    estimate: DemandConfig | None = None
    marks: Marks = Marks()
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
        self._senders = [""] * len(self._known.sample_ms)
        self._waiting: list[tuple[str, float, bool, float]] = []
        self._since_s: float | None = None
        self._recent = self._known.marks
        self._unsorted = 0
        self._ended, self._ended_s = 0, 0.0
        self._holds_due = 0
        """The live leases are gone through once in as many requests, which costs each little."""
        self._flooder = self._known.gateways.flooder

    def follow(self, config: RegionConfig) -> None:
        """Go on under a new configuration, with all that was learnt."""
        changed, self._config = config.demand != self._config.demand, config
        if changed:
            self._check_fit(sorted(self._known.sample_ms))

    def memory(self) -> str:
        known = self._known
        stored = replace(known, requests=self._requests, sample_ms=known.sample_ms[-_STORED:])
        return msgspec.json.encode(stored).decode()

    def hear(self, gateway: str, deadline_ms: float, granted: bool, time_s: float) -> None:
        """Take note of a fresh request. Quotes and repeats are not demand."""
        self._waiting.append((gateway, deadline_ms, granted, time_s))

    def lease_ended(self, began_s: float, time_s: float, gateway: str = "") -> None:
        if gateway != self._flooder:
            self._ended += 1
            self._ended_s += time_s - began_s

    def review(self, time_s: float, live_began_s: Callable[[], Iterable[float]]) -> bool:
        """Look at what was heard, if it is time to. True if `demand` now needs a new plan."""
        if len(self._waiting) < _FIRST_BLOCK or not self._is_due(time_s):
            return False
        known = self._known
        block_ms = self._take_block()
        new_regime = bool(block_ms) and self._recent.rule_out(sorted(block_ms))
        if new_regime:
            self._keep_last(max(len(block_ms) // 2, _FIRST_BLOCK))
        size = len(known.sample_ms)
        sort = new_regime or self._unsorted >= min(size / 2, SAMPLE / 4)
        if sort or known.requests >= self._holds_due:
            self._count_holds(time_s, live_began_s)
        estimate = self._with_load(known.estimate) if known.estimate else None
        if sort and size:
            estimate = self._with_deadlines(estimate, new_regime=new_regime)
        if estimate is known.estimate:
            return False
        known.estimate, known.changed_at_s = estimate, time_s
        return self._config.demand.learn

    def demand(self, vmis: tuple[Vmi, ...]) -> DemandConfig:
        """A complete demand to plan with."""
        told = self._config.demand
        if not told.learn:
            return told
        if self._known.estimate is not None:
            return self._known.estimate
        if not told.has_deadlines:
            # Priced for the most patient request there could be, the fleet sells to anyone.
            slowest_ms = max((vmi.delay_ms for vmi in vmis), default=0.0)
            patient_ms = min(max(_COLD_DEADLINE_MS, 10 * slowest_ms), MAX_DELAY_MS)
            told = replace(told, deadlines_ms=(patient_ms,), weights=(1.0,))
        hold_s = told.mean_hold_s or _COLD_HOLD_S
        return replace(told, rates_per_s=told.rates_per_s or (1 / hold_s,), mean_hold_s=hold_s)

    def report(self) -> dict[str, Any]:
        return {"learning": self._config.demand.learn, "misfit": self.misfit} | report_of(
            replace(self._known, requests=self._requests)
        )

    @property
    def _requests(self) -> int:
        return self._known.requests + len(self._waiting)

    def _is_due(self, time_s: float) -> bool:
        known, waiting = self._known, len(self._waiting)
        size, waited_s = len(known.sample_ms), time_s - self._waiting[0][3]
        if size < _BLOCK:
            guess = self._config.demand
            if not size and guess.learn and guess.has_deadlines:
                return waiting >= _TRUST_GUESS
            return waiting >= size / 2
        if waiting >= _BLOCK:
            return waited_s >= _BLOCK_S or waiting >= _MOST_WAITING
        return waiting >= _BLOCK / 8 and waited_s >= max(3 * known.hold.mean_s, _BLOCK_S)

    def _take_block(self) -> Sequence[float]:
        """Count the waiting requests that are believed, and return those that were sampled."""
        known, shares = self._known, self._known.gateways
        waiting, self._waiting = self._waiting, []
        known.requests += len(waiting)
        since_s = waiting[0][3] if self._since_s is None else self._since_s
        self._since_s = waiting[-1][3]
        span_s = max(self._since_s - since_s, 0.0)
        known.duration_s += span_s
        known.gaps.add([since_s, *(heard[3] for heard in waiting[:_BLOCK])])
        sampled = waiting if self._flooder else _some(waiting, _BLOCK / len(waiting) * 2)
        each = len(waiting) / len(sampled)
        senders, block_ms, granted, _ = zip(*sampled, strict=True)
        shares.add(senders, granted)
        if shares.believed < 1:
            its = [at for at, sender in enumerate(senders) if sender == shares.busiest]
            doubted = set(its).difference(_some(its, shares.believed))
            believed = [at not in doubted for at in range(len(senders))]
            senders = tuple(compress(senders, believed))
            block_ms = tuple(compress(block_ms, believed))
        shares.fade(max(len(senders), min(known.rate.expected_in(span_s) / each, len(sampled))))
        if shares.flooder != self._flooder:
            self._flooder = shares.flooder
            self._forget_flooder()
        known.rate.add(len(senders) * each, span_s, known.hold.mean_s)
        if block_ms and not MIN_DELAY_MS <= min(block_ms) <= max(block_ms) <= MAX_DELAY_MS / 2:
            block_ms = tuple(min(max(one, MIN_DELAY_MS), MAX_DELAY_MS / 2) for one in block_ms)
        known.sample_ms += block_ms
        self._senders += senders
        self._unsorted += len(senders)
        self._keep_last(SAMPLE)
        return block_ms

    def _keep_last(self, count: int) -> None:
        del self._known.sample_ms[:-count], self._senders[:-count]

    def _forget_flooder(self) -> None:
        """Take back what it asked before it stood out."""
        known = self._known
        others = [sender != self._flooder for sender in self._senders]
        if all(others):
            return
        known.sample_ms = list(compress(known.sample_ms, others))
        self._senders = list(compress(self._senders, others))
        known.rate, known.marks, self._recent, self._unsorted = Rate(), Marks(), Marks(), SAMPLE

    def _count_holds(self, time_s: float, live_began_s: Callable[[], Iterable[float]]) -> None:
        hold, began_s = self._known.hold, list(live_began_s())
        live_s = len(began_s) * time_s - math.fsum(began_s)
        if self._flooder is not None:
            # Its live leases cannot be told from the others', so only ended ones count.
            hold.live_s = live_s
        if not hold.ended and not hold.held_s and (guess_s := self._config.demand.mean_hold_s):
            hold.held_s, hold.ended = guess_s, 1.0
        hold.add(self._ended, self._ended_s, live_s)
        self._known.leases_ended += self._ended
        self._holds_due = self._known.requests + len(began_s)
        self._ended, self._ended_s = 0, 0.0

    def _load(self) -> dict[str, Any]:
        hold_s = self._known.hold.mean_s
        rate_per_s = min(self._known.rate.per_s, _MOST_LOAD / hold_s)
        return {
            "rates_per_s": (float(f"{rate_per_s:.4g}"),),
            "mean_hold_s": float(f"{hold_s:.4g}"),
        }

    def _with_load(self, estimate: DemandConfig) -> DemandConfig:
        rate, hold = self._known.rate, self._known.hold
        moves = (
            math.log(rate.per_s / estimate.rates_per_s[0]),
            math.log(hold.mean_s / (estimate.mean_hold_s or 1.0)),
        )
        chance = 3 * math.sqrt(1 / max(rate.requests, 1.0) + 1 / max(hold.ended, 1.0))
        if max(*map(abs, moves), abs(sum(moves))) < min(max(_LOAD_MOVED, chance), 1.0):
            return estimate
        moved = replace(estimate, **self._load())
        return estimate if moved == estimate else moved

    def _with_deadlines(
        self, estimate: DemandConfig | None, *, new_regime: bool
    ) -> DemandConfig | None:
        known, fresh = self._known, self._unsorted
        if 0 < fresh < len(known.sample_ms) and self._recent.rule_out(
            sorted(known.sample_ms[-fresh:])
        ):
            self._keep_last(max(fresh // 2, _FIRST_BLOCK))
            new_regime = True
        ordered_ms = sorted(known.sample_ms)
        self._recent, self._unsorted = marks_of(ordered_ms), 0
        self._check_fit(ordered_ms)
        size, marks = len(ordered_ms), known.marks
        moved = marks.distance(ordered_ms) > _DEADLINES_MOVED + 1 / math.sqrt(size)
        if not (estimate is None or new_regime or moved or size >= 2 * marks.size):
            return estimate
        known.marks = self._recent
        return replace(describe(ordered_ms), learn=True, **self._load())

    def _check_fit(self, ordered_ms: Sequence[float]) -> None:
        config, known = self._config, self._known
        told = not config.demand.learn
        self.misfit = misfit_of(config, ordered_ms, known.rate, known.hold) if told else None


def report_of(known: Memory) -> dict[str, Any]:
    """What has been learnt, as plain JSON values. Until there is an estimate, most are None."""
    estimate = known.estimate or DemandConfig()
    return {
        "requests": known.requests,
        "rate_per_s": next(iter(estimate.rates_per_s), None),
        "mean_hold_s": estimate.mean_hold_s,
        "deadlines_ms": list(estimate.deadlines_ms),
        "weights": list(estimate.weights),
        "smooth": estimate.smooth,
        "changed_at_s": known.changed_at_s,
        "discounted_gateway": known.gateways.busiest if known.gateways.believed < 1 else None,
    }


def _some(items: list[_Item], share: float) -> list[_Item]:
    """About this share of them, spread so that no short cycle in their order is favoured."""
    if share >= 1:
        return items
    size = len(items)
    count = round(size * share)
    return [items[int((step + step * 0.618034 % 1) * size / count)] for step in range(count)]
