"""All that a learner keeps through a restart, and the one demand that it comes to."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from itertools import accumulate

from msgspec import Struct, field
from msgspec.structs import replace

from broker.config.model import DemandConfig, SampledRequest
from broker.learning.deadlines import Quantiles, describe
from broker.learning.payments import Payments
from broker.learning.rate_and_hold import Gaps, Hold, Rate
from broker.learning.zones import KindShare, ZoneMix

_SUMMARY_REQUESTS = 1000
"""Several services' deadlines are shown together as this many evenly spaced ones."""


class ServiceMemory(Struct):
    requests: int = 0
    duration_s: float = 0.0
    leases_ended: int = 0
    sample_ms: list[float] = []
    sample_terms: list[tuple[str | None, tuple[float, float] | None]] = []
    """The latest of the sample, filled only for storing. With no zone or cap, this is empty."""
    payments: Payments = field(default_factory=Payments)
    rate: Rate = field(default_factory=Rate)
    hold: Hold = field(default_factory=Hold)
    gaps: Gaps = field(default_factory=Gaps)
    estimate: DemandConfig | None = None
    kinds: tuple[KindShare, ...] = ()
    """Kept with the estimate while the region has pools."""
    marks: Quantiles = Quantiles()
    mix: ZoneMix = ZoneMix()
    """These two are of the sample that gave the estimate."""
    changed_at_s: float | None = None
    silent: bool = False
    """Its requests have stopped while other services' go on, so no VMI is kept for it."""

    def sampled_requests(self, service: str | None) -> list[SampledRequest]:
        if self.estimate is None or self.silent:
            return []
        rate_per_s, hold_s = self.estimate.rates_per_s[0], self.estimate.mean_hold_s or 1.0
        return [
            SampledRequest(
                kind.zone,
                service,
                kind.deadline_ms,
                kind.max_price,
                float(f"{kind.share * rate_per_s:.4g}"),
                hold_s,
            )
            for kind in self.kinds
        ]


class Memory(ServiceMemory):
    """Its own fields are for the requests that name no service."""

    services: dict[str, ServiceMemory] = {}

    def by_service(self) -> dict[str | None, ServiceMemory]:
        return {None: self, **dict(self.services.items())}


def overall(services: Mapping[str | None, ServiceMemory]) -> DemandConfig | None:
    """What has been learnt of these services together."""
    requests = [each for name, known in services.items() for each in known.sampled_requests(name)]
    if any(each.service for each in requests):
        return demand_from(requests)
    estimate = services[None].estimate if None in services else None
    return estimate and replace(estimate, requests=tuple(requests))


def demand_from(requests: Iterable[SampledRequest]) -> DemandConfig:
    """Pools are priced from the requests alone. The rest is their sum, for people to read."""
    requests = tuple(requests)
    ordered = sorted(requests, key=lambda each: each.deadline_ms)
    up_to = list(accumulate(each.rate_per_s for each in ordered))
    steps = ((step + 0.5) / _SUMMARY_REQUESTS for step in range(_SUMMARY_REQUESTS))
    load = sum(each.rate_per_s * each.mean_hold_s for each in requests)
    return replace(
        describe([ordered[bisect_left(up_to, step * up_to[-1])].deadline_ms for step in steps]),
        learn=True,
        rates_per_s=(float(f"{up_to[-1]:.4g}"),),
        mean_hold_s=float(f"{load / up_to[-1]:.4g}"),
        requests=requests,
    )


def zone_shares(requests: Iterable[SampledRequest]) -> dict[str, float]:
    """The share of the requests that come from each zone. Those with none are the rest."""
    rates: dict[str | None, float] = {}
    for each in requests:
        rates[each.zone] = rates.get(each.zone, 0.0) + each.rate_per_s
    total = sum(rates.values())
    return {zone: round(rates[zone] / total, 4) for zone in sorted(filter(None, rates))}


def service_loads(requests: Iterable[SampledRequest]) -> dict[str, dict[str, float]]:
    """The rate and the mean hold of each service that has a name."""
    loads: dict[str, dict[str, float]] = {}
    for each in requests:
        if each.service is not None:
            rate_per_s = loads.get(each.service, {}).get("rate_per_s", 0.0) + each.rate_per_s
            loads[each.service] = {"rate_per_s": rate_per_s, "mean_hold_s": each.mean_hold_s}
    return dict(sorted(loads.items()))
