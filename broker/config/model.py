"""A checked configuration, in plain units. The journal stores these records as JSON."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from operator import attrgetter
from typing import Literal

import msgspec
from msgspec import Struct

from fogwire.messages import DEFAULT_SERVICE

MAX_VMIS = 10_000


def named_service(service: str | None) -> str | None:
    """To ask for `default` is to name no service."""
    return None if service == DEFAULT_SERVICE else service


class Vmi(Struct, frozen=True, omit_defaults=True, gc=False):
    node: str
    name: str
    delay_ms: float
    """The round trip, the processing time and the region's other delay together, for a request
    with no zone and no service. If the VMI serves no such request, that of its fastest service."""
    address: str | None = None
    rtt_ms: float = 0.0
    """Its node's round trip, or the slowest of them. An announced plain one is in the other
    delays instead, since they are measured and planned as one."""
    services_ms: dict[str, float] | None = None
    """By service, what is added to the round trip. None if every request sees `delay_ms`."""
    reserved_for: tuple[str, ...] = ()

    @property
    def by_service_ms(self) -> dict[str, float]:
        """Any VMI's delay for a service is this and `rtt_apart_ms` together."""
        return self.services_ms or {DEFAULT_SERVICE: self.delay_ms}

    @property
    def rtt_apart_ms(self) -> float:
        return 0.0 if self.services_ms is None else self.rtt_ms


class ServiceWorth(Struct, frozen=True):
    """A VMI of `at_ms` is worth `price` to a request for the service whose deadline is `at_ms`."""

    at_ms: float | None = None
    price: float | None = None


class SampledRequest(Struct, frozen=True, array_like=True, gc=False):
    """A kind of request, how often it comes, and how long its service holds a VMI."""

    zone: str | None
    service: str | None
    deadline_ms: float
    max_price: float | None
    rate_per_s: float
    mean_hold_s: float


class Billing(Struct, frozen=True):
    currency: str
    per_s: float | None = None
    """Prices are rates for this much time held. With None, a lease is charged once."""
    minimum_s: float = 0.0
    accounts: tuple[tuple[str, str], ...] = ()
    """Patterns of gateways' names, in order, each with its account."""
    price: float | None = None
    """As it was written. It is in the region's `price_scale`, and is each service's by default."""
    floor: float | None = None
    ceiling: float | None = None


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
    requests: tuple[SampledRequest, ...] = ()
    """What a region with zones or services has learnt. Its pools are priced from these."""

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
    reserved: tuple[Vmi, ...] = ()
    """The VMIs that stand outside the policy. They are not in `vmis`."""
    zones: dict[str, dict[str, float]] = {}
    """The round trips of each node that has them by zone."""
    services: dict[str, ServiceWorth] = {}
    """As written. For a plan, every named service of the fleet is here with both its values."""
    winding_down: bool = False
    """The region has left the configuration. It sells nothing, and serves its leases."""

    @property
    def all_vmis(self) -> tuple[Vmi, ...]:
        return self.vmis + self.reserved

    @property
    def floor(self) -> float:
        """The least that any price may be, which is 0 unless `billing` sets one."""
        return (self.billing and self.billing.floor) or 0.0

    @property
    def has_pools(self) -> bool:
        """Whether requests see the fleet differently, so that prices are by pool."""
        return any(vmi.services_ms is not None for vmi in self.vmis)

    def zone_names(self) -> set[str]:
        return set().union(*self.zones.values())

    def service_names(self) -> set[str]:
        """Those that a request can name, which `default` is not."""
        return services_of(self.all_vmis) - {DEFAULT_SERVICE}

    def nearest_delays_ms(self, vmis: Iterable[Vmi]) -> Iterator[tuple[str, float]]:
        """Each service of each of these VMIs, with its delay from the nearest zone."""
        nearest_ms = {node: min(zones.values()) for node, zones in self.zones.items()}
        for vmi in vmis:
            rtt_ms = nearest_ms.get(vmi.node, vmi.rtt_apart_ms)
            for service, rest_ms in vmi.by_service_ms.items():
                yield service, rtt_ms + rest_ms

    def worth_scale(self, service: str | None) -> float:
        """The money that the service's requests put on 1 / (delay · deadline)^(1/η)."""
        worth = self.services.get(service or DEFAULT_SERVICE)
        if worth is None or worth.at_ms is None or worth.price is None:
            return self.price_scale
        return float(worth.price * worth.at_ms ** (2 / self.eta))

    @property
    def is_fixed(self) -> bool:
        """Whether the file alone decides the region's market."""
        return not (self.open_fleet or self.demand.learn)

    def __reduce__(self) -> tuple[Callable[[bytes], "RegionConfig"], tuple[bytes]]:
        """Pickling a large fleet VMI by VMI would hold up the loop ten times as long."""
        return _unpacked, (msgspec.msgpack.encode(self),)

    def plan_key(self) -> Hashable:
        """Regions with the same key can share their tables."""
        delays_ms = tuple([vmi.delay_ms for vmi in self.vmis])
        rules = (self.policy, self.deadlines, self.eta, self.price_scale, self.window_s)
        bounds = self.billing and (self.billing.floor, self.billing.ceiling)
        site = None
        if self.has_pools:
            pools = [(vmi.node, vmi.rtt_ms, vmi.services_ms) for vmi in self.vmis]
            site = msgspec.json.encode((pools, self.zones, self.services), order="sorted")
        return delays_ms, self.demand, self.objective, rules, bounds or (None, None), site


def _unpacked(packed: bytes) -> RegionConfig:
    return msgspec.msgpack.decode(packed, type=RegionConfig)


def services_of(vmis: Iterable[Vmi]) -> set[str]:
    """With `default` among them, if any VMI serves requests that name none."""
    return set().union(*[vmi.services_ms or (DEFAULT_SERVICE,) for vmi in vmis])


def fastest_first(vmis: Iterable[Vmi]) -> tuple[Vmi, ...]:
    return tuple(sorted(vmis, key=attrgetter("delay_ms", "node", "name")))
