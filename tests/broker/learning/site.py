"""Seeded requests, told straight to a learner."""

import random
from heapq import heappop, heappush

from msgspec.structs import replace

from broker.config.model import DemandConfig, RegionConfig, Vmi
from broker.learning.learner import Learner
from broker.learning.observations import HeardLease, HeardRequest

VMIS = (Vmi("edge", "a", 0.5), Vmi("edge", "b", 3.0))
LEARNS = RegionConfig(name="plant", policy="steady", demand=DemandConfig(learn=True), vmis=VMIS)
TRUTH = DemandConfig(rates_per_s=(2.0,), mean_hold_s=10.0, deadlines_ms=(20.0, 5.0), weights=(3, 1))
TOLD = replace(LEARNS, demand=TRUTH)
EIGHT = [f"g{number}" for number in range(8)]


def classes(dice):
    return 20.0 if dice.random() < 0.75 else 5.0


class Site:
    """Every request of an honest gateway is granted, at a price of 1."""

    def __init__(self, region=LEARNS):
        self.region, self.learner, self.dice = region, Learner(region), random.Random(1)
        self.now, self.changes, self.leases = 0.0, 0, []

    def run(self, count, deadline=classes, *, rate=2.0, hold_s=10.0, names=EIGHT, flood=0, lie=0.6):
        """With each request come `flood` from one more gateway. It gives back any grant at once."""
        for _ in range(count):
            for gateway in [*["flooder"] * flood, self.dice.choice(names)]:
                self.now += self.dice.expovariate(rate * (1 + flood))
                if gateway == "flooder":
                    self.ask(gateway, lie, 0.0 if lie < 1 else None)
                else:
                    self.ask(gateway, deadline(self.dice), self.dice.expovariate(1 / hold_s))
        return self.learner.demand(self.region)

    def ask(self, gateway, deadline_ms, hold_s, zone=None, service=None):
        """With no hold, it is declined."""
        while self.leases and self.leases[0][0] <= self.now:
            ended_s, began_s, holder, its_service = heappop(self.leases)
            held_s = ended_s - began_s
            self.learner.lease_ended(its_service or None, HeardLease(holder, 1.0, held_s, held_s))
        price = None if hold_s is None else 1.0
        self.learner.hear(
            service, HeardRequest(gateway, deadline_ms, self.now, price, price or 0.0, zone)
        )
        if price:
            heappush(self.leases, (self.now + hold_s, self.now, gateway, service or ""))
        self.changes += self.learner.review(self.now, self)

    def plain_price(self, service, request):
        return 1.0

    def live_leases(self, service):
        return [
            HeardLease(holder, 1.0, self.now - began_s, self.now - began_s)
            for _, began_s, holder, its_service in self.leases
            if its_service == (service or "")
        ]
