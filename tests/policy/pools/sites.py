"""Random sites and states, and the delays that the rule of sale should see, worked out plainly."""

import math
from dataclasses import dataclass, field

import numpy as np

from policy import Demand, Market
from policy.pools.site import RequestKind, Site, SiteVmi

ZONES, SERVICES = ("hall-a", "hall-b", "yard"), ("default", "control", "vision")


def site_with(vmis, requests=(), scales=None, **rules):
    market = Market(
        delays_ms=(1.0,) * len(vmis),
        demand=Demand.classes([30, 300], [1, 1], rules.get("eta", 1.0)),
        **{"policy": "steady", "rates_per_s": (1.0,), "mean_hold_s": 5.0} | rules,
    )
    names = {name for vmi in vmis for name in vmi.services_ms}
    scales = dict.fromkeys(names, 100.0) | (scales or {})
    return Site(market, tuple(vmis), scales, tuple(RequestKind(*each) for each in requests))


def box(node, zones_ms, count, **services_ms):
    return [SiteVmi(node, max(zones_ms.values()), zones_ms, services_ms)] * count


def some_of(rng, names):
    return rng.choice(names, rng.integers(1, len(names) + 1), replace=False).tolist()


def random_site(rng, deadlines, objective, **rules):
    """Some nodes are alike from every zone, and some VMIs of one pool differ a little."""
    vmis = []
    for node in range(rng.choice([1, 3, 8])):
        zones_ms = {zone: rng.choice([0.1, 2, 9, 40]) for zone in some_of(rng, ZONES)}
        rtt_ms, zones_ms = (3.0, None) if rng.random() < 0.3 else (max(zones_ms.values()), zones_ms)
        for _ in range(rng.integers(1, 3)):
            usual_ms = {name: rng.choice([0.2, 4, 50]) for name in some_of(rng, SERVICES)}
            for _ in range(rng.choice([1, 2, 6])):
                own_ms = {name: ms * rng.choice([1, 1, 1.04]) for name, ms in usual_ms.items()}
                vmis.append(SiteVmi(f"node-{node}", rtt_ms, zones_ms, own_ms))
    requests = [
        (
            *random_place(rng),
            rng.lognormal(3.5, 1),
            rng.choice([None, None, None, 0.0, 0.05]),
            rng.choice([0, 0.01, 0.3, 50]),
            rng.choice([0.5, 50]),
        )
        for _ in range(rng.choice([0, 1, 40]))
    ]
    rules = {
        "eta": rng.choice([1, 1, 2.5]),
        "price_scale": rng.choice([1, 250]),
        "rates_per_s": rng.choice([0, 0.1, 30], rng.integers(1, 4)),
        "window_s": 60.0,
    } | rules
    scales = {name: 10.0 ** rng.integers(-3, 6) for name in SERVICES}
    order = rng.permutation(len(vmis))
    return site_with(
        [vmis[at] for at in order],
        requests,
        scales,
        deadlines=deadlines,
        objective=objective,
        **rules,
    )


def random_place(rng):
    return rng.choice([None, "nowhere", *ZONES]), rng.choice([None, "nothing", *SERVICES[1:] * 3])


@dataclass
class State:
    site: Site
    leased: set = field(default_factory=set)
    down: set = field(default_factory=set)
    slowed: dict = field(default_factory=dict)

    @classmethod
    def random(cls, rng, site):
        indices = np.arange(len(site.vmis))
        state = cls(
            site,
            set(indices[rng.random(len(indices)) < rng.random()].tolist()),
            set(indices[rng.random(len(indices)) < rng.choice([0, 0.3])].tolist()),
        )
        for index in rng.choice(indices, rng.choice([0, 0, 3])).tolist():
            node, _, zones_ms, services_ms = site.vmis[index]

            def slower(delays_ms):
                chosen = [name for name in delays_ms or () if rng.random() < 0.5]
                return {name: delays_ms[name] * rng.choice([1.2, 3, math.inf]) for name in chosen}

            state.slowed[node] = slower(zones_ms), {index: slower(services_ms)}
        return state

    def put_on(self, stock):
        for index in self.leased:
            stock.take(index)
        stock.set_in_service(self.down, False)
        for node, delays_ms in self.slowed.items():
            stock.set_slowed(node, *delays_ms)
        return stock

    def delay_ms(self, index, zone, service):
        node, rtt_ms, zones_ms, services_ms = self.site.vmis[index]
        round_trips_ms, vmis_ms = self.slowed.get(node, ({}, {}))
        if zone is None:
            rtt_ms = max([rtt_ms, *filter(math.isfinite, round_trips_ms.values())])
        elif zones_ms is not None:
            rtt_ms = (zones_ms | round_trips_ms).get(zone, math.inf)
        return rtt_ms + (services_ms | vmis_ms.get(index, {})).get(service or "default", math.inf)

    def worth(self, index, deadline_ms, zone, service):
        """In money. Under hard deadlines a VMI that is too slow is worth nothing."""
        market, delay_ms = self.site.market, self.delay_ms(index, zone, service)
        if delay_ms == math.inf or (market.deadlines == "hard" and not fits(delay_ms, deadline_ms)):
            return 0.0
        scale = self.site.worth_scales[service or "default"]
        return scale * (delay_ms * deadline_ms) ** (-1 / market.eta)

    def random_request(self, rng):
        """Half have a deadline that is exactly some VMI's delay."""
        zone, service = random_place(rng)
        delay_ms = self.delay_ms(int(rng.integers(len(self.site.vmis))), zone, service)
        on_it = delay_ms < math.inf and rng.random() < 0.5
        return float(f"{delay_ms:.12g}") if on_it else rng.lognormal(3, 1.5), zone, service


def fits(delay_ms, deadline_ms):
    return float(f"{delay_ms:.12g}") <= deadline_ms
