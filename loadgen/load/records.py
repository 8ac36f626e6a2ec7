"""What a run is made of, and what it leaves. These pass between processes."""

import math
from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from loadgen.traffic.places import NOWHERE, Places

Floats = NDArray[np.float64]
Span = tuple[float, float]


@dataclass(frozen=True)
class Schedule:
    """Requests in order, with times in real seconds from the start of the run."""

    times_s: Floats
    deadlines_ms: Floats
    holds_s: Floats
    duration_s: float
    places: Places = NOWHERE

    def __len__(self) -> int:
        return len(self.times_s)

    def share(self, index: int, count: int) -> "Schedule":
        part = slice(index, None, count)
        columns = self.times_s[part], self.deadlines_ms[part], self.holds_s[part]
        return Schedule(*columns, self.duration_s, self.places.part(part))


@dataclass(frozen=True)
class Job:
    """One driver's part of a run. Request `n` has the id `n`, and the gateways take turns."""

    address: str
    region: str
    gateways: list[str]
    schedule: Schedule
    settle_s: float
    minimum_s: float = 0.0
    """The least time that a lease with a rate is billed for. No grant says it."""
    topic_prefix: str | None = None


class Held(Struct, gc=False):
    """A lease as its gateway saw it, with times by `time.monotonic`.

    The VMI and the price are unknown if the grant was lost, and a repeat told only of its end.
    """

    request: int
    lease_id: str
    heard_at: float
    node: str | None = None
    vmi: str | None = None
    price: float | None = None
    qoe: float = 0.0
    meets_deadline: bool = True
    renew_every_s: float = math.inf
    let_go_at: float = math.inf
    """When its release, or a cancel of its request, was first sent."""
    ending: str | None = None
    """`released`, or the reason for its revocation."""
    currency: str | None = None
    period_s: float | None = None
    minimum_s: float = 0.0
    end_heard_at: float = math.inf
    ready_at: float = -math.inf
    """When it was heard to be ready, if it was granted as `starting`: infinite until then."""
    in_doubt: bool = False
    """Its VMI or its worker failed, so the service may have charged for less, or for nothing."""

    def cost(self, held_s: float) -> float:
        if self.period_s is None:
            return self.price or 0.0
        return (self.price or 0.0) * max(held_s, self.minimum_s) / self.period_s

    @property
    def paid_from(self) -> float:
        return max(self.heard_at, self.ready_at)

    @property
    def seen_cost(self) -> float:
        """A rate is counted from the news that it works to the release, or the news of its end."""
        if self.ready_at == math.inf:
            return 0.0
        ended_at = self.let_go_at if self.let_go_at < math.inf else self.end_heard_at
        return self.cost(ended_at - self.paid_from if ended_at < math.inf else 0.0)


Answer = Held | str | None
"""A lease, the reason of a decline, `error: CODE`, or nothing."""
ERROR = "error: "


@dataclass
class Outcome:
    """What a driver saw. The sequences have an entry for each request that it sent."""

    gateways: list[str]
    scheduled_at: Floats
    sent_at: Floats
    answered_at: Floats
    """For a request with no decision, when the driver stopped waiting for one."""
    answers: list[Answer]
    leases: list[Held]
    contradictions: dict[int, str]
    repeated: int
    retries: int
    overloaded: int
    left_behind: int
    outages: list[Span]

    def gateway_of(self, request: int) -> str:
        return self.gateways[request % len(self.gateways)]


@dataclass
class RunProgress:
    sent: int = 0
    answered: int = 0
    granted: int = 0
    held: int = 0
    revenue: float = 0.0
    latencies_s: list[float] = field(default_factory=list)
    """Of the answers since the last report."""
    currencies: list[str] = field(default_factory=list)

    def __add__(self, other: "RunProgress") -> "RunProgress":
        return RunProgress(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )
