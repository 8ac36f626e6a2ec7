import random

import pytest

from broker.allocator.commands import FromGateway
from broker.allocator.inventory import Need, Sale
from broker.config.model import Billing, DemandConfig
from fogwire.messages import (
    Allocate,
    Assign,
    AtRisk,
    Degraded,
    Down,
    Granted,
    Quote,
    Release,
    Renew,
    Renewed,
)
from fogwire.protocol.announcement_limits import MAX_SERVICES, MAX_ZONES
from tests.broker.allocator.harness import Harness
from tests.broker.allocator.site import BOTH, HALLS, box, plant

TOLD = DemandConfig(rates_per_s=(0.001,), mean_hold_s=1.0, deadlines_ms=(50.0,), weights=(1.0,))


@pytest.mark.parametrize(("zone", "node"), [("hall-a", "box-a"), ("hall-b", "box-b")])
def test_a_grant_follows_the_hall_and_echoes_it(zone, node):
    harness = plant()
    grant = harness.allocate(80, zone=zone, service="vision")
    assert (grant.node, grant.vmi, grant.zone, grant.service) == (node, "a", zone, "vision")
    assert 42 <= grant.delay_ms <= 46.2
    [assign] = [each for each in harness.sent_to("nodes", node) if isinstance(each, Assign)]
    assert (assign.zone, assign.service) == (zone, "vision")
    assert harness.allocate(80, zone=zone, service="vision").reason == "no_capacity"


def test_a_request_with_no_zone_sees_the_slowest():
    assert plant().allocate(100, service="control").delay_ms >= 42


@pytest.mark.parametrize(
    "asked", [{"zone": "yard", "service": "control"}, {"service": "audio"}, {"zone": "hall-a"}]
)
def test_what_no_vmi_runs_from_there_has_no_match(asked):
    assert plant().allocate(1000, **asked).reason == "no_match"


def test_a_service_whose_vmis_are_out_of_service_still_has_a_match():
    harness = plant()
    harness.node_says("box-a", Down())
    harness.node_says("box-b", box(HALLS["box-b"], vmis={}, faults={"a": "dead", "b": "dead"}))
    harness.replan()
    assert harness.allocate(80, zone="hall-b", service="vision").reason == "deadline_infeasible"


def test_a_plain_fleet_serves_every_zone_and_no_named_service():
    harness = Harness()
    assert harness.allocate(zone="anywhere", service="default").zone == "anywhere"
    assert harness.allocate(service="vision").reason == "no_match"


@pytest.mark.parametrize("harness", [Harness, plant])
def test_an_avoided_node_is_not_granted(harness):
    harness, asked = harness(), {} if harness is Harness else {"service": "control"}
    first = harness.ask(Quote(request_id="q", deadline_ms=0.01 if not asked else 100, **asked))
    deadline_ms = 100 if asked else 0.01
    other = harness.allocate(deadline_ms, avoid=(first.node,), **asked)
    assert other.node != first.node
    both = harness.allocate(deadline_ms, avoid=(first.node, other.node), **asked)
    assert both.reason == "no_capacity"


def test_a_repeat_from_another_zone_is_refused():
    harness = plant()
    first = harness.allocate(80, request_id="r", zone="hall-a", service="control")
    assert harness.allocate(80, request_id="r", zone="hall-a", service="control") == first
    assert (
        "`zone`" in harness.allocate(80, request_id="r", zone="hall-b", service="control").message
    )


def test_a_holder_that_moves_keeps_its_price_and_hears_what_that_does():
    harness = plant()
    grant = harness.allocate(20, zone="hall-a", service="control")
    told = []
    for zone in ("hall-b", "yard", "hall-a"):
        harness.events = []
        harness.handle(FromGateway("mqtt", "g", Renew(lease_id=grant.lease_id, zone=zone)))
        told.append(harness.sent_to("decisions", "g"))
    (degraded, far), (at_risk, lost), (back,) = told
    assert (type(degraded), degraded.delay_ms, far.degraded_ms, far.zone) == (
        Degraded,
        42,
        42,
        "hall-b",
    )
    assert (type(at_risk), at_risk.cause, lost.at_risk) == (AtRisk, "out_of_reach", "out_of_reach")
    assert back == Renewed(lease_id=grant.lease_id, zone="hall-a")
    assert harness.allocator.state.inventory.leases[grant.lease_id].price == grant.price


def test_a_zone_that_slows_is_sold_at_its_new_delay_with_no_new_plan():
    harness = plant()
    harness.node_says("box-a", box({"hall-a": 30.0, "hall-b": 40.0}))
    assert harness.allocate(20, zone="hall-a", service="control").reason == "deadline_infeasible"
    grant = harness.allocate(36, zone="hall-a", service="control")
    assert (grant.node, grant.delay_ms) == ("box-a", pytest.approx(32 * 1.05))


def test_a_region_changes_from_cutoffs_to_pools_and_back_with_its_leases():
    harness = plant({"box-a": box(1.0, vmis={"a": 2.0, "b": 2.0})})
    held = harness.allocate(100)
    for rtt_ms, has_pools in ((HALLS["box-a"], True), (1.0, False)):
        harness.node_says("box-a", box(rtt_ms, vmis={"a": 2.0, "b": 2.0}))
        assert not isinstance(harness.allocate(10, zone="hall-b"), Granted)
        harness.replan()
        assert harness.allocator.state.config.has_pools == has_pools
        other = harness.allocate(10, zone="hall-a")
        assert other.vmi != held.vmi
        harness.ask(Release(lease_id=other.lease_id))


@pytest.mark.parametrize("demand", [TOLD, DemandConfig(learn=True)])
@pytest.mark.parametrize(("billing", "price"), [(None, 0), (Billing("EUR", floor=0.5), 0.5)])
def test_a_reserved_vmi_goes_to_its_gateways_alone_for_the_floor(demand, billing, price):
    boxes = {"box": box(1.0, reserved="b", vmis={"a": 5.0, "b": 9.0})}
    harness = plant(boxes, demand=demand, billing=billing)
    assert harness.allocate(8, "safety-1").vmi == "a"
    assert harness.allocate(50, "batch").reason == "no_capacity"
    grant = harness.allocate(50, "safety-1")
    assert (grant.vmi, grant.price) == ("b", price)
    assert harness.allocate(50, "safety-2").reason == "no_capacity"


def test_a_vmi_that_becomes_reserved_is_no_longer_sold_to_others():
    harness = plant({"box": box(1.0, vmis={"a": 5.0})})
    harness.node_says("box", box(1.0, reserved="a", vmis={"a": 5.0}))
    assert not isinstance(harness.allocate(50, "batch"), Granted)
    harness.replan()
    assert harness.allocate(50, "batch").reason == "no_match"
    assert harness.allocate(50, "safety-1").vmi == "a"


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (box({}), "from 1 to 512 zones, not 0"),
        (box({"hall a": 1.0}), "cannot name a zone"),
        (box(1.0, vmis={"a": {}}), "from 1 to 128 services, not 0"),
        (box({f"z{n}": 1.0 for n in range(MAX_ZONES)}), "514 zones; the limit is 512"),
        (box(1.0, vmis={"a": {f"s{n}": 1.0 for n in range(MAX_SERVICES)}}), "130 services"),
    ],
)
def test_an_announcement_past_a_limit_is_refused_with_the_cause(message, cause):
    harness = plant()
    before = harness.allocator.state.plan_inputs.wanted()
    harness.node_says("new", message)
    assert cause in harness.allocator.state.refusals["new"]
    assert harness.allocator.state.plan_inputs.wanted() == before


@pytest.mark.parametrize("message", [box(HALLS["box-a"], vmis={"a": 1.0}), box(1.0)])
def test_a_region_that_does_not_learn_refuses_zones_and_services(message):
    harness = plant({"box": message}, demand=TOLD)
    assert "set learn = true" in harness.allocator.state.refusals["box"]


def test_a_reload_that_stops_the_learning_drops_the_nodes_with_zones():
    harness = plant()
    harness.reload(open_fleet=True, demand=TOLD)
    assert "set learn = true" in harness.allocator.state.refusals["box-a"]
    assert not harness.allocator.state.plan_inputs.wanted().has_pools


def random_box(dice):
    zones = dice.sample(["hall-a", "hall-b", "yard"], dice.randint(1, 3))
    rtt_ms = {zone: dice.uniform(1, 30) for zone in zones} if dice.random() < 0.8 else 3.0
    vmis = {
        name: {each: dice.uniform(1, 40) for each in dice.sample([*BOTH, "default"], 2)}
        for name in "abc"
    }
    return box(rtt_ms, reserved="c" * (dice.random() < 0.3), vmis=vmis)


@pytest.mark.parametrize("seed", range(6))
def test_no_grant_misses_its_deadline_lacks_its_service_or_takes_anothers_vmi(seed):
    dice = random.Random(seed)
    boxes = {f"box-{n}": random_box(dice) for n in range(3)}
    harness, held, granted = plant(boxes, objective=dice.choice(["qoe", "revenue"])), [], 0
    for turn in range(400):
        if turn % 20 == 19:
            node = dice.choice(list(boxes))
            boxes[node] = random_box(dice)
            harness.node_says(node, boxes[node])
        if turn % 50 == 49:
            harness.replan()
        if len(held) > 4:
            harness.ask(Release(lease_id=held[0].lease_id), held.pop(0).request_id.split()[0])
        gateway, zone = dice.choice(["batch", "safety-1"]), dice.choice([None, "hall-a", "yard"])
        asked = Allocate(
            request_id=f"{gateway} {turn}",
            deadline_ms=dice.uniform(5, 90),
            zone=zone,
            service=dice.choice([None, *BOTH]),
            avoid=tuple(dice.sample(list(boxes), dice.randint(0, 1))),
            prefer=dice.choice(["speed", "price"]),
        )
        if isinstance(grant := harness.ask(asked, gateway), Granted):
            held.append(grant)
            granted += 1
            rtt_ms, vmi = boxes[grant.node].rtt_ms, boxes[grant.node].vmis[grant.vmi]
            if isinstance(rtt_ms, dict):
                rtt_ms = rtt_ms[zone] if zone else max(rtt_ms.values())
            true_ms = rtt_ms + vmi.processing_ms[asked.service or "default"]
            assert true_ms <= grant.delay_ms <= asked.deadline_ms
            assert grant.node not in asked.avoid
            assert gateway == "safety-1" or not vmi.reserved_for
    assert granted > 40


@pytest.mark.parametrize("deadlines", ["hard", "soft"])
@pytest.mark.parametrize("seed", range(3))
def test_among_cutoffs_no_deadline_beats_the_true_one_with_vmis_slowed_and_avoided(deadlines, seed):
    dice = random.Random(seed)
    demand = DemandConfig(rates_per_s=(4.0,), mean_hold_s=1.0, distribution="expon")
    delays_ms = {node: {name: dice.uniform(0.1, 1) for name in "abc"} for node in "wxyz"}
    boxes = {node: box(0.0, vmis=vmis) for node, vmis in delays_ms.items()}
    harness = plant(boxes, demand=demand, deadlines=deadlines, objective="revenue")
    harness.node_says("w", box(dice.uniform(0.1, 0.5), vmis=delays_ms["w"]))
    harness.allocate(0.5)
    inventory, reports_ms = harness.allocator.state.inventory, [0.1 * 1.1**n for n in range(40)]
    for avoid in ((), ("x",), ("x", "y", "z")):
        sales = [
            inventory.judge(Need("mqtt", "g", ms, avoid=avoid), harness.now) for ms in reports_ms
        ]
        assert any(isinstance(sale, Sale) for sale in sales)
        for true_ms, own in zip(reports_ms, sales, strict=True):

            def kept(sale, true_ms=true_ms):
                if isinstance(sale, str):
                    return 0.0
                useful = deadlines == "soft" or sale.delay_ms <= true_ms
                return useful / (sale.delay_ms * true_ms) - sale.price

            assert kept(own) >= max(0, *map(kept, sales)) - 1e-7
