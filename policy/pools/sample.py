"""The requests that a site plans for, and what each pool is worth to them."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from policy.pools.layout import ELSEWHERE, NO_ZONE, Layout
from policy.selling import NO_SERVICE
from policy.units import Floats, Indices

Singles: TypeAlias = NDArray[np.float32]
"""For arrays by request and pool, which take most of a search's time."""

_FITS = 1 + 1e-6
"""A delay on its deadline fits, however the two were rounded to single precision."""
_PATIENCE = 10
"""With nothing else to go by, a sensible deadline is up to this many times the nearest delay."""
_GUESSED_DEADLINES = 32
"""Enough that no step between two of them is more than 3% of the demand."""


class Kinds(NamedTuple):
    """One entry for each kind of request. Zones and services are the layout's rows."""

    zones: Indices
    services: Indices
    deadlines_ms: Floats
    max_prices: Floats
    loads: Floats
    """Arrivals in a mean hold. So a request counts for the time that its service holds a VMI."""
    holds_s: Floats

    def at(self, chosen: Indices | NDArray[np.bool_]) -> "Kinds":
        zones, services, *rest = self
        return Kinds(zones[chosen], services[chosen], *(column[chosen] for column in rest))


class Sample:
    """The kinds of request that some pool could serve."""

    def __init__(self, layout: Layout, *, at_fastest: bool = False) -> None:
        """Each pool counts as its slowest VMI, which its price must suit, or its fastest."""
        self._layout, market = layout, layout.site.market
        self._added_ms = layout.fastest_ms if at_fastest else layout.slowest_ms
        self._rtt_ms = layout.rtt_ms.astype(np.float32)
        self.nearest_ms: Floats = np.array(
            [(layout.rtt_ms + added_ms).min(axis=1) for added_ms in self._added_ms]
        )
        """By service and zone, the delay of the fastest pool."""
        kinds = _learnt(layout) if layout.site.requests else _guessed(layout, self.nearest_ms)
        nearest_ms = self.nearest_ms[kinds.services, kinds.zones]
        served = (nearest_ms < np.inf) & (kinds.loads > 0)
        if market.deadlines == "hard":
            served &= nearest_ms <= kinds.deadlines_ms * _FITS
        # A request that names a price under the floor is never granted, and one that names the
        # ceiling is never refused for its price.
        served &= (kinds.max_prices >= market.floor) & (kinds.max_prices > 0)
        kinds.max_prices[kinds.max_prices >= market.ceiling] = np.inf
        self.kinds = kinds.at(served)
        self.load = float(self.kinds.loads.sum())
        self._load_up_to = np.cumsum(self.kinds.loads)

    def draw(self, rng: np.random.Generator, count: int) -> Kinds:
        """Evenly spaced through the load, so that each kind has nearly its exact share."""
        marks = (np.arange(count) + rng.random()) * (self._load_up_to[-1] / count)
        drawn = self.kinds.at(self._load_up_to[:-1].searchsorted(marks))
        return drawn._replace(loads=np.full(count, self.load / count))

    def urgencies(self, kinds: Kinds) -> Floats:
        """In money, for a unit of quality."""
        layout = self._layout
        urgencies: Floats = kinds.deadlines_ms ** (-1 / layout.site.market.eta)
        return urgencies * layout.worth_scales[kinds.services]

    def best_worths(self, kinds: Kinds) -> Floats:
        nearest_ms = self.nearest_ms[kinds.services, kinds.zones]
        worths: Floats = self.urgencies(kinds) * nearest_ms ** (-1 / self._layout.site.market.eta)
        return worths

    def worth_ranges(self, rare: float) -> tuple[Floats, Floats]:
        """By service, the least and the most that a pool is worth to all but a rare request."""
        kinds, layout, market = self.kinds, self._layout, self._layout.site.market
        farthest_ms = np.where(layout.rtt_ms < np.inf, layout.rtt_ms, 0).max(axis=1)
        slowest_ms = np.where(layout.slowest_ms < np.inf, layout.slowest_ms, 0).max(axis=1)
        worst_ms = farthest_ms[kinds.zones] + slowest_ms[kinds.services]
        if market.deadlines == "hard":
            worst_ms = np.minimum(worst_ms, kinds.deadlines_ms)
        worths = self.urgencies(kinds) * worst_ms ** (-1 / market.eta), self.best_worths(kinds)
        ranges = np.ones((2, len(layout.services)))
        for service in np.unique(kinds.services):
            own = kinds.services == service
            for end, share in enumerate((rare, 1 - rare)):
                ranges[end, service] = np.quantile(
                    np.minimum(worths[end][own], kinds.max_prices[own]),
                    share,
                    weights=kinds.loads[own],
                    method="inverted_cdf",
                )
        return np.minimum(*ranges), ranges[1]

    def unforeseen(self) -> tuple[Indices, Indices, Floats]:
        """For each zone and service that no request here has: the service, the nearest pool, and
        that pool's worth to a request as patient as any for the service."""
        layout, kinds = self._layout, self.kinds
        missing = _askable(layout, self.nearest_ms)
        missing[kinds.services, kinds.zones] = False
        services = missing.nonzero()[0]
        longest_ms = np.zeros(len(layout.services))
        np.maximum.at(longest_ms, kinds.services, kinds.deadlines_ms)
        nearest_ms = self.nearest_ms[missing]
        deadlines_ms = np.maximum(longest_ms[services], _PATIENCE * nearest_ms)
        pools = np.array([(layout.rtt_ms + ms).argmin(axis=1) for ms in self._added_ms])[missing]
        worths = (nearest_ms * deadlines_ms) ** (-1 / layout.site.market.eta)
        return services, pools, worths * layout.worth_scales[services]

    def worths(self, kinds: Kinds, units: Floats) -> Singles:
        """By request and pool, in each service's unit of money. It is 0 where there is no fit."""
        market = self._layout.site.market
        delays_ms = self._rtt_ms[kinds.zones]
        delays_ms += self._added_ms.astype(np.float32)[kinds.services]
        worths: Singles = (
            delays_ms ** np.float32(-1 / market.eta)
            if market.eta != 1
            else np.reciprocal(delays_ms)
        )
        worths *= (self.urgencies(kinds) / units[kinds.services]).astype(np.float32)[:, None]
        if market.deadlines == "hard":
            worths *= delays_ms <= (kinds.deadlines_ms * _FITS).astype(np.float32)[:, None]
        return worths


def _learnt(layout: Layout) -> Kinds:
    has_zones = len(layout.zones) > 1
    rows = [
        (
            layout.zones.get(zone, ELSEWHERE) if has_zones else NO_ZONE,
            layout.services[service or NO_SERVICE],
            deadline_ms,
            np.inf if max_price is None else max_price,
            rate_per_s * hold_s,
            hold_s,
        )
        for zone, service, deadline_ms, max_price, rate_per_s, hold_s in layout.site.requests
        if (service or NO_SERVICE) in layout.services
    ]
    zones, services, *rest = np.array(sorted(rows)).reshape(-1, len(Kinds._fields)).T
    return Kinds(zones.astype(np.intp), services.astype(np.intp), *rest)


def _askable(layout: Layout, nearest_ms: Floats) -> NDArray[np.bool_]:
    """By service and zone, whether to expect requests: from named zones, where it has any."""
    asked = nearest_ms < np.inf
    asked[:, ELSEWHERE] = False
    asked[:, NO_ZONE] &= ~asked[:, ELSEWHERE:].any(axis=1)
    return asked


def _guessed(layout: Layout, nearest_ms: Floats) -> Kinds:
    """A guess may have several rates. It lasts only until requests come, so their mean will do."""
    market = layout.site.market
    shares = (np.arange(_GUESSED_DEADLINES) + 0.5) / _GUESSED_DEADLINES
    asked = _askable(layout, nearest_ms).nonzero()
    services, zones = (np.repeat(rows, len(shares)) for rows in asked)
    deadlines_ms = np.resize(market.demand.urgency_at(shares) ** -market.eta, len(zones))
    alike = np.inf, market.mean_load / len(zones), market.mean_hold_s
    return Kinds(zones, services, deadlines_ms, *(np.full(len(zones), each) for each in alike))
