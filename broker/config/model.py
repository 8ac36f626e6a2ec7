"""A checked configuration, in plain units. The journal stores these records as JSON."""

from collections.abc import Hashable, Iterable
from typing import Literal

from msgspec import Struct

MAX_VMIS = 10_000


class Vmi(Struct, frozen=True, omit_defaults=True):
    node: str
    name: str
    delay_ms: float
    """The node's round trip, the processing time and the region's other delay together."""
    address: str | None = None
    rtt_ms: float = 0.0
    """Its node's round trip as configured. It stands in if the node announces none."""


class Billing(Struct, frozen=True):
    currency: str
    per_s: float | None = None
    """Prices are rates for this much time held. With None, a lease is charged once."""
    minimum_s: float = 0.0
    accounts: tuple[tuple[str, str], ...] = ()
    """Patterns of gateways' names, in order, each with its account."""


class DemandConfig(Struct, frozen=True, kw_only=True):
    """Urgency comes from `distribution` with its `keywords`, or else from the deadline classes."""

    learn: bool = False
    """If so, the rest is a first guess, and any of it may be absent."""
    rates_per_s: tuple[float, ...] = ()
    mean_hold_s: float | None = None
    distribution: str | None = None
    keywords: tuple[tuple[str, float], ...] = ()
    deadlines_ms: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    smooth: bool = False
    """If so, each weight is spread from its deadline down to the next shorter one."""

    @property
    def has_deadlines(self) -> bool:
        return bool(self.deadlines_ms or self.distribution)

    @property
    def is_complete(self) -> bool:
        """Whether requests can be drawn from it. Only a guess may not be."""
        return not self.learn or bool(self.has_deadlines and self.rates_per_s and self.mean_hold_s)


class RegionConfig(Struct, frozen=True, kw_only=True):
    name: str
    demand: DemandConfig
    vmis: tuple[Vmi, ...]
    """Fastest first; equal delays are ordered by node and then by name."""
    policy: Literal["window", "steady"] = "window"
    deadlines: Literal["hard", "soft"] = "hard"
    objective: Literal["revenue", "qoe"] = "revenue"
    eta: float = 1.0
    price_scale: float = 1.0
    window_s: float | None = None
    window_start: float | None = None
    """Seconds since the Unix epoch."""
    lease_ttl_s: float | None = None
    max_hold_s: float | None = None
    max_leases_per_gateway: int | None = None
    node_grace_s: float = 10.0
    node_transport: Literal["mqtt", "kafka"] | None = None
    node_timeout_s: float | None = None
    cloud_fallback: bool = False
    keep_declines_s: float = 86_400.0
    keep_leases_s: float | None = None
    open_fleet: bool = False
    node_forget_s: float = 86_400.0
    other_delay_ms: float = 0.0
    billing: Billing | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether the file alone decides the region's market."""
        return not (self.open_fleet or self.demand.learn)

    def plan_key(self) -> Hashable:
        """Regions with the same key can share their tables."""
        delays_ms = tuple(vmi.delay_ms for vmi in self.vmis)
        rules = (self.policy, self.deadlines, self.eta, self.price_scale, self.window_s)
        return delays_ms, self.demand, self.objective, rules


def fastest_first(vmis: Iterable[Vmi]) -> tuple[Vmi, ...]:
    return tuple(sorted(vmis, key=lambda vmi: (vmi.delay_ms, vmi.node, vmi.name)))
