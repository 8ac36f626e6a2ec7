"""One region's estimate of its demand.

Theory of operation
-------------------
A plan needs three things of each service: which requests come, how often, and how long a lease is
held. Every request states its deadline, granted or not, so nothing has to be explored.

1. The allocator answers a request, and only then tells the learner, which puts it on a list. So a
   request never moves its own price, and hearing it costs one append.
2. Each service has a `ServiceLearner` of its own, since one may be asked for a hundred times as
   often as another. It looks at its list a block at a time: 8 requests at first, and 256 later.
3. Demand counts only for what it would pay. A request's `max_price` bounds its urgency
   (price_caps.py), and a gateway's requests are thinned to the share that it pays for
   (payments.py, price_setters.py). This is the only defence against floods and false reports.
4. What is left goes into the rate (rate_and_hold.py) and the sample (sample.py). A block that
   cannot have come from the sample's demand begins a new regime, and older requests are dropped.
5. The estimate follows these measures in steps, since each step costs a plan: when the sample has
   doubled, or the load, the deadlines or the zones have moved by enough to matter and by more than
   chance explains. A steady demand gets about ten plans, and then no more.

Until a service has an estimate it is planned for from a prior (prior.py). A region that was told
its demand listens in the same way, and only says when that is wrong (demand_mismatch.py).
"""

from typing import Any

import msgspec
from msgspec.structs import asdict

from broker.config.model import DemandConfig, RegionConfig, named_service, services_of
from broker.learning.demand_mismatch import misfit_of
from broker.learning.lease_moves import Moves
from broker.learning.memory import (
    Memory,
    ServiceMemory,
    demand_from,
    overall,
    service_loads,
    zone_shares,
)
from broker.learning.observations import HeardLease, HeardRequest, RegionNow
from broker.learning.price_caps import PriceCaps
from broker.learning.prior import prior_of, prior_request
from broker.learning.sample import deadlines_in_order
from broker.learning.service_learner import ServiceLearner
from fogwire.protocol.announcement_limits import MAX_SERVICES

_STORED_REQUESTS, _STORED_GATEWAYS = 1024, 128
"""Shared among the services. They keep the record that is written each minute to tens of kB."""
_MOST_KINDS = 2048
"""Shared likewise. They are recorded with each plan, and a plan's cost grows with them."""
_LEAST_SHARE = 1 / 32
"""Of each of those, for one service: enough to plan from, however many services there are."""


class Learner:
    def __init__(self, config: RegionConfig, memory: str | None = None) -> None:
        stored = Memory() if memory is None else msgspec.json.decode(memory, type=Memory)
        self._config = config
        self._services = {
            name: ServiceLearner(name, known) for name, known in stored.by_service().items()
        }
        self._zones: set[str] | None = None
        self._most_kinds = 0
        self._overall = overall(stored.by_service())
        self._caps: PriceCaps | None = None
        self.misfit: str | None = None
        """Why the requests do not fit the demand that the region was told, if they do not."""
        self.moves = Moves()

    def follow(self, config: RegionConfig) -> None:
        """Go on under a new configuration, with all that was learnt."""
        changed, self._config = config.demand != self._config.demand, config
        if changed:
            self._check_fit(deadlines_in_order(self._services[None].sample.requests))

    def memory(self) -> str:
        share = max(1 / len(self._services), _LEAST_SHARE)
        sizes = int(share * _STORED_REQUESTS), int(share * _STORED_GATEWAYS)
        named = {name: each.memory(*sizes) for name, each in self._services.items() if name}
        stored = asdict(self._services[None].memory(*sizes)) | {"services": named}
        return msgspec.json.encode(stored).decode()

    def price_caps(self, planned: RegionConfig) -> PriceCaps:
        if self._caps is None or self._caps.region is not planned:
            self._caps = PriceCaps(planned)
        return self._caps

    def hear(self, service: str | None, request: HeardRequest) -> None:
        (self._services.get(service) or self._add(service)).waiting.append(request)

    def lease_ended(self, service: str | None, lease: HeardLease) -> None:
        if service in self._services:
            self._services[service].ended.append(lease)

    def review(self, time_s: float, now: RegionNow) -> bool:
        """Look at what was heard, if it is time to. True if `demand` now needs a new plan."""
        changed = looked = False
        for name, service in self._services.items():
            changed |= service.known.silent and service.is_back()
            if service.is_due(self._config, time_s):
                ordered_ms, looked = service.ordered_ms, True
                changed |= service.review(self._config, time_s, now)
                if name is None and service.ordered_ms is not ordered_ms:
                    self._check_fit(service.ordered_ms)
        if looked and len(self._services) > 1:
            requests = self._requests
            for service in self._services.values():
                changed |= service.falls_silent(time_s, requests)
        if changed:
            self._overall = overall(self._known())
        return changed and self._config.demand.learn

    def demand(self, region: RegionConfig) -> DemandConfig:
        """A complete demand to plan this fleet with. From now on, its zones are the listed ones."""
        if not self._config.demand.learn or not region.vmis:
            return self._config.demand
        served = list(map(named_service, services_of(region.vmis))) if region.has_pools else []
        self._follow_fleet(region.zone_names() if served else set(), len(served))
        if not served:
            return self._services[None].known.estimate or prior_of(self._config, region.vmis)
        known = {name: each for name, each in self._known().items() if name in served}
        learnt = {name: each.sampled_requests(name) for name, each in known.items()}
        if self._config.demand.has_deadlines and not any(learnt.values()):
            return prior_of(self._config, region.vmis)
        return demand_from(
            request
            for name in sorted(served, key=lambda each: each or "")
            for request in learnt.get(name) or [prior_request(region, name)]
        )

    @property
    def has_estimate(self) -> bool:
        return self._overall is not None

    def report(self) -> dict[str, Any]:
        """What has been learnt, as plain JSON values. Until there is an estimate, most is None."""
        estimate, known = self._overall or DemandConfig(), self._known().values()
        discounted = [found for each in known if (found := each.payments.most_discounted())]
        changes_s = [each.changed_at_s for each in known if each.changed_at_s is not None]
        return {
            "learning": self._config.demand.learn,
            "misfit": self.misfit,
            "requests": self._requests,
            "rate_per_s": next(iter(estimate.rates_per_s), None),
            "mean_hold_s": estimate.mean_hold_s,
            "deadlines_ms": list(estimate.deadlines_ms),
            "weights": list(estimate.weights),
            "smooth": estimate.smooth,
            "changed_at_s": max(changes_s, default=None),
            "discounted_gateway": min(discounted, key=lambda it: it[1])[0] if discounted else None,
            "zones": zone_shares(estimate.requests),
            "services": service_loads(estimate.requests),
        }

    @property
    def _requests(self) -> int:
        return sum(service.requests for service in self._services.values())

    def _known(self) -> dict[str | None, ServiceMemory]:
        return {name: service.known for name, service in self._services.items()}

    def _add(self, name: str | None) -> ServiceLearner:
        """Only a service that a VMI runs comes here, but a fleet's services can come and go."""
        if len(self._services) > 2 * MAX_SERVICES:
            named = filter(None, self._services)
            del self._services[min(named, key=lambda each: self._services[each].last_heard_s or 0)]
        service = self._services[name] = ServiceLearner(name, ServiceMemory())
        service.follow_fleet(self._zones or (), self._most_kinds, changed=False)
        return service

    def _follow_fleet(self, zones: set[str], services: int) -> None:
        most_kinds = services and int(_MOST_KINDS * max(1 / services, _LEAST_SHARE))
        if (zones, most_kinds) == (self._zones, self._most_kinds):
            return
        changed = self._zones not in (None, zones)
        self._zones, self._most_kinds = zones, most_kinds
        for service in self._services.values():
            service.follow_fleet(zones, most_kinds, changed=changed)
        self._overall = overall(self._known())

    def _check_fit(self, ordered_ms: list[float]) -> None:
        config, known = self._config, self._services[None].known
        told = not config.demand.learn
        self.misfit = misfit_of(config, ordered_ms, known.rate, known.hold) if told else None
