"""How urgent a request is in effect, when there is a most that it will pay.

A plan supposes that a request pays up to its QoE, and a QoE comes from a deadline. So a request
that will pay less counts as having the longer deadline for which that is what the fastest VMI is
worth. A plan that is made for such requests then asks no more of them than they will pay.
"""

import math
from functools import cached_property

from broker.config.model import RegionConfig, named_service
from broker.config.vmi_limits import MAX_DELAY_MS
from broker.learning.observations import HeardRequest

_STEP = math.log(1.02)
"""Such deadlines are rounded up to a grid, so that they recur while the fleet's delays jitter."""
_MOST_STEPS = math.log(MAX_DELAY_MS) / _STEP


class PriceCaps:
    def __init__(self, region: RegionConfig) -> None:
        billing, learns = region.billing, region.demand.learn
        self.region = region
        self.floor = region.floor
        self.ceiling = billing.ceiling if billing else None
        self.for_everyone = self.ceiling if learns and region.objective == "revenue" else None
        """Urgency past the ceiling earns nothing. It still counts where QoE is the objective."""

    def most_paid(self, max_price: float | None) -> float | None:
        if max_price is None or (self.ceiling is not None and max_price >= self.ceiling):
            return self.for_everyone
        return max_price if max_price >= self.floor else 0.0

    def bound(self, request: HeardRequest, service: str | None, most_paid: float) -> None:
        region = self.region
        if not region.demand.learn or (fastest_ms := self._fastest_ms.get(service)) is None:
            return
        cheapness = math.log(region.worth_scale(service)) - math.log(most_paid)
        steps = (region.eta * cheapness - math.log(fastest_ms)) / _STEP
        longer_ms = math.exp(_STEP * math.ceil(min(max(steps, -_MOST_STEPS), _MOST_STEPS)))
        if longer_ms > request.deadline_ms:
            request.deadline_ms, request.capped = longer_ms, (request.deadline_ms, most_paid)

    @cached_property
    def _fastest_ms(self) -> dict[str | None, float]:
        """The least delay, from any zone, of each service that the policy sells."""
        region, fastest_ms = self.region, dict[str, float]()
        for service, delay_ms in region.nearest_delays_ms(region.vmis):
            if delay_ms < fastest_ms.get(service, math.inf):
                fastest_ms[service] = delay_ms
        return {named_service(service): delay_ms for service, delay_ms in fastest_ms.items()}
