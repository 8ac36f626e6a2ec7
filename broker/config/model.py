"""A checked configuration, in plain units. The journal stores these records as JSON."""

from collections.abc import Hashable
from typing import Literal

from msgspec import Struct

MAX_VMIS = 10_000


class Vmi(Struct, frozen=True):
    node: str
    name: str
    delay_ms: float
    """The node's round trip, the processing time and the region's other delay together."""


class DemandConfig(Struct, frozen=True, kw_only=True):
    """Urgency comes from `distribution` with its `keywords`, or else from the deadline classes."""

    rates_per_s: tuple[float, ...]
    mean_hold_s: float | None = None
    distribution: str | None = None
    keywords: tuple[tuple[str, float], ...] = ()
    deadlines_ms: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()


class RegionConfig(Struct, frozen=True, kw_only=True):
    name: str
    demand: DemandConfig
    vmis: tuple[Vmi, ...]
    """Fastest first; equal delays are ordered by node and then by name."""
    policy: Literal["window", "steady"] = "window"
    deadlines: Literal["hard", "soft"] = "hard"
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

    def plan_key(self) -> Hashable:
        """Regions with the same key can share their tables."""
        delays_ms = tuple(vmi.delay_ms for vmi in self.vmis)
        rules = (self.policy, self.deadlines, self.eta, self.price_scale, self.window_s)
        return delays_ms, self.demand, rules
