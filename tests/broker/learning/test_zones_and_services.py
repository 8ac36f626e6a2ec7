"""What the learner makes of zones and services."""

import pytest
from msgspec.structs import replace

from broker.config.model import Vmi
from broker.learning.learner import Learner
from broker.learning.zones import UNLISTED
from broker.planning.plans import build_quick_plan
from policy import Offer
from tests.broker.learning.site import LEARNS, Site, classes

BOTH = {"control": 2.0, "vision": 40.0}
PLANT = replace(
    LEARNS,
    vmis=tuple(Vmi(node, "a", 12.0, None, 10.0, BOTH) for node in ("box-a", "box-b")),
    zones={"box-a": {"a": 1.0, "b": 10.0}, "box-b": {"a": 10.0, "b": 1.0}},
)


def plant():
    site = Site(PLANT)
    site.learner.demand(PLANT)
    return site


def run(site, count, zones="aaab", vision=0.02):
    """Control is asked for 20 times a second and held for 1 s. Vision is held for 50 s."""
    for _ in range(count):
        site.now += site.dice.expovariate(20)
        service, hold_s = ("vision", 50) if site.dice.random() < vision else ("control", 1)
        asked = classes(site.dice) * hold_s, site.dice.expovariate(1 / hold_s)
        site.ask("g", *asked, site.dice.choice(zones), service)
    return site.learner.demand(site.region)


def test_a_cold_region_sells_each_service_in_each_zone():
    stock = build_quick_plan(replace(PLANT, demand=Learner(PLANT).demand(PLANT))).stock()
    offers = [stock.offer(30_000, zone=zone, service=service) for zone in "ab" for service in BOTH]
    assert all(isinstance(offer, Offer) for offer in offers)


def test_each_service_has_its_own_rate_and_hold_and_each_zone_its_share():
    site = plant()
    demand, report = run(site, 15_000), site.learner.report()
    assert report["zones"] == pytest.approx({"a": 0.75, "b": 0.25}, abs=0.03)
    assert report["services"] == {
        "control": pytest.approx({"rate_per_s": 19.6, "mean_hold_s": 1}, rel=0.25),
        "vision": pytest.approx({"rate_per_s": 0.4, "mean_hold_s": 50}, rel=0.3),
    }
    assert len(demand.requests) == 8
    assert demand.rates_per_s[0] * demand.mean_hold_s == pytest.approx(39.6, rel=0.25)


def test_requests_that_move_to_another_zone_get_a_new_plan():
    site = plant()
    run(site, 6000, vision=0)
    run(site, 600, zones="abbb", vision=0)
    assert site.learner.report()["zones"]["b"] == pytest.approx(0.75, abs=0.1)


def test_no_vmi_is_kept_for_a_service_that_has_fallen_silent_until_it_returns():
    def vision_load(demand):
        return sum(
            it.rate_per_s * it.mean_hold_s for it in demand.requests if it.service == "vision"
        )

    site = plant()
    assert vision_load(run(site, 6000)) > 10
    assert vision_load(run(site, 6000, vision=0)) == 1
    assert vision_load(run(site, 1, vision=1)) > 10


def test_invented_zones_are_one_zone_and_grow_nothing():
    site = plant()
    demand = run(site, 6000, zones=[f"{number:064}" for number in range(5000)])
    assert {each.zone for each in demand.requests} == {UNLISTED}
    assert len(site.learner.memory()) < 40_000


def test_the_requests_that_a_plan_records_are_bounded():
    site = plant()
    for number in range(9000):
        site.now += 0.05
        site.ask("g", site.dice.uniform(5, 500), 1.0, "ab"[number % 2], "control")
    requests = site.learner.demand(PLANT).requests
    assert len(requests) <= 1025
    assert site.learner.report()["zones"] == pytest.approx({"a": 0.5, "b": 0.5}, abs=0.01)


def test_a_region_whose_nodes_announce_zones_has_the_sample_that_it_heard_before():
    site = Site()
    for number in range(1000):
        site.now += 1
        site.ask("g", 20.0, 1.0, "abbb"[number % 4])
    assert site.learner.demand(LEARNS).requests == ()
    vmis = tuple(replace(vmi, services_ms={"default": 2.0}) for vmi in PLANT.vmis)
    a, b = site.learner.demand(replace(PLANT, vmis=vmis)).requests
    assert (a.zone, b.zone, a.rate_per_s / b.rate_per_s) == ("a", "b", pytest.approx(1 / 3, 0.02))
    assert site.learner.demand(LEARNS).requests == ()


def test_a_restart_plans_for_the_same_requests():
    site = plant()
    learnt, report = run(site, 5000), site.learner.report()
    site.learner = Learner(PLANT, site.learner.memory())
    assert (site.learner.demand(PLANT), site.learner.report()) == (learnt, report)
