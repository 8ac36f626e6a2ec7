import random
import re

import pytest
from msgspec.structs import replace

from broker.allocator.decline_reasons import standings
from broker.allocator.inventory import Need
from broker.config.model import Billing, DemandConfig
from fogwire.messages import Declined, Granted, Quote, Quoted, Release
from fogwire.protocol.codec import encode
from tests.broker.allocator.site import HALLS, box, plant

CROWDED = DemandConfig(
    rates_per_s=(20.0,), mean_hold_s=1.0, deadlines_ms=(5.0, 20.0), weights=(1, 1)
)
PLAIN = {node: box(0.0, vmis={"a": 2.0, "b": ms}) for node, ms in (("x", 4.0), ("y", 15.0))}


def test_a_decline_that_did_not_ask_stays_small():
    declined = plant().allocate(1, request_id="r", service="control")
    assert (
        encode(declined) == b'{"type":"declined","request_id":"r","reason":"deadline_infeasible"}'
    )


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"service": "audio"}, "the service audio (the fleet runs control, vision)"),
        ({}, "requests that name no service"),
        ({"service": "vision", "zone": "yard"}, "No node lists the zone yard"),
        (
            {"service": "vision", "zone": "hall-a"},
            "within 5 ms from hall-a; with deadline_ms = 44.1",
        ),
    ],
)
def test_a_decline_says_what_stood_in_the_way(asked, words):
    assert words in plant().allocate(5, explain=True, **asked).message


def test_a_patient_request_on_an_idle_fleet_is_told_of_the_cheapest_offer():
    harness = plant(PLAIN, demand=CROWDED, objective="revenue", price_scale=1e-4)
    declined = harness.allocate(500, explain=True)
    assert (declined.reason, declined.fastest_ms) == ("below_threshold", 2.1)
    assert re.search(
        r'with prefer = "price" it would now get .* for 0\.0000\d+\.$', declined.message
    )
    assert harness.allocate(500, prefer="price").price == declined.cheapest_price


def following(quote, message):
    """The request that a decline's hint describes, read as a person would."""
    hint, changes = message.partition("; ")[2], {}
    for field, value in re.findall(r'(deadline_ms|max_price|prefer) = "?([\w.]+)', hint):
        changes[field] = value if field == "prefer" else float(value)
    return hint and replace(quote, **changes, avoid=() if "no avoid" in hint else quote.avoid)


@pytest.mark.parametrize("billing", [None, Billing("EUR", floor=0.004, ceiling=0.05)])
@pytest.mark.parametrize(
    "settings",
    [
        {"boxes": PLAIN, "demand": CROWDED, "objective": "revenue"},
        {"boxes": PLAIN, "demand": CROWDED, "objective": "revenue", "deadlines": "soft"},
        {"demand": replace(CROWDED, learn=True), "objective": "revenue"},
    ],
)
def test_every_hint_is_true(settings, billing):
    harness, dice, held, hints = plant(**settings, billing=billing), random.Random(0), [], 0
    asked = {} if "boxes" in settings else {"zone": "hall-a", "service": "control"}
    for _ in range(300):
        quote = Quote(
            request_id="q",
            deadline_ms=10 ** dice.uniform(0, 3),
            max_price=dice.choice([None, 10 ** dice.uniform(-4, 0)]),
            prefer=dice.choice(["speed", "price"]),
            avoid=tuple(dice.sample(["x", "y", *HALLS], dice.randint(0, 2))),
            explain=True,
            **asked,
        )
        if isinstance(declined := harness.ask(quote), Declined):
            cheapest = harness.ask(replace(quote, prefer="price", max_price=None))
            assert declined.cheapest_price == getattr(cheapest, "price", None)
            if hinted := following(quote, declined.message):
                hints += 1
                assert isinstance(harness.ask(hinted), Quoted), declined.message
        elif billing:
            assert billing.floor <= declined.price <= billing.ceiling
        if held and dice.random() < 0.5:
            harness.ask(Release(lease_id=held.pop(dice.randrange(len(held))).lease_id))
        elif isinstance(grant := harness.allocate(50, prefer="price", **asked), Granted):
            held.append(grant)
    assert hints > 50


def test_each_vmi_has_its_own_obstacle():
    control = {"control": 2.0}
    vmis = dict.fromkeys(("held", "own", "broken", "free"), control)
    vmis |= {"slow": {"control": 90.0}, "camera": {"vision": 1.0}}
    near = box(HALLS["box-a"], reserved=["own"], vmis=vmis)
    harness = plant({"near": near, "far": box({"hall-b": 1.0}, vmis={"away": control})})
    working = {name: ms for name, ms in vmis.items() if name not in ("broken", "free")}
    faults = {"broken": "dead", "free": "dead"}
    harness.node_says("near", box(HALLS["box-a"], reserved=["own"], vmis=working, faults=faults))
    harness.allocate(20, zone="hall-a", service="control")
    working["free"] = control
    harness.node_says(
        "near", box(HALLS["box-a"], reserved=["own"], vmis=working, faults={"broken": "dead"})
    )
    for max_price, last in ((None, None), (-1, "too_dear")):
        need = Need("mqtt", "g", 20, max_price, zone="hall-a", service="control")
        stood = standings(harness.allocator.state.inventory, need, harness.now)
        assert {each.vmi.name: each.obstacle for each in stood} == {
            **{"held": "leased", "own": "reserved", "broken": "faulty", "slow": "too_slow"},
            **{"camera": "other_service", "away": "out_of_reach", "free": last},
        }
