"""The plans of a region that learns, in virtual time, where building one takes no time."""

import math

from broker.config.model import DemandConfig, RegionConfig
from broker.planning.plans import build_plan, build_quick_plan
from policy.price_plan import PricePlan

_SETTLED_REQUESTS = 100
"""Before so many, estimates follow each other too fast for the service to tune any."""
_LOAD_RATIO = 2.0
"""Within this, a search finds nearly the same tuning."""
_QUIET_REQUESTS = 300
"""They stand for the quiet seconds after which the service tunes prices by pool."""


class Replanning:
    """The service follows each quick plan with a tuned one, but a trace may ask for hundreds.

    So the search is run again only for new deadlines or a far different load. Other plans are
    quick ones, which borrow what it found. Prices by pool can borrow nothing, so they are tuned
    once the estimate has stood for a while.
    """

    def __init__(self) -> None:
        self.plans = 0
        self.tuned_from = -1
        """The request at which the last plan should be tuned, unless another comes first."""
        self._last: PricePlan | None = None
        self._tuned_for: DemandConfig | None = None

    def plan_for(self, region: RegionConfig, requests: int) -> PricePlan:
        """`requests` is how many have been heard."""
        self.plans += 1
        if region.has_pools:
            self.tuned_from = requests + _QUIET_REQUESTS
            return build_quick_plan(region)
        if requests >= _SETTLED_REQUESTS and not self._is_like_tuned(region.demand):
            self._last, self._tuned_for = build_plan(region), region.demand
        else:
            self._last = build_quick_plan(region, self._last.tuning if self._last else None)
        return self._last

    def _is_like_tuned(self, demand: DemandConfig) -> bool:
        tuned = self._tuned_for
        if tuned is None or (tuned.deadlines_ms, tuned.weights) != (
            demand.deadlines_ms,
            demand.weights,
        ):
            return False
        return abs(math.log(_load(demand) / _load(tuned))) < math.log(_LOAD_RATIO)


def _load(demand: DemandConfig) -> float:
    return demand.rates_per_s[0] * (demand.mean_hold_s or 1.0)
