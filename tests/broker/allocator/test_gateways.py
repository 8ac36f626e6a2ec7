from datetime import UTC, datetime

import pytest

from broker.allocator.commands import ClockStep
from broker.allocator.events import LeaseGranted
from broker.allocator.records import Decline
from fogwire.messages import (
    Allocate,
    Cancel,
    Cancelled,
    Declined,
    ListLeases,
    Quote,
    Release,
    Released,
    Renew,
    Renewed,
)
from fogwire.protocol.codec import encode
from tests.broker.allocator.harness import IDLE_MS, START, URGENT_MS, Harness, configure


def at(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def test_a_grant_is_the_tables_offer_and_goes_to_its_node_too():
    harness = Harness()
    offer = configure().plan.stock().offer(0.3, 0.0)
    grant = harness.allocate(0.3, task={"model": [1, "é"]})
    assert (grant.node, grant.vmi, offer.index) == ("near", "b", 1)
    assert (grant.price, grant.qoe, grant.meets_deadline) == (offer.price, offer.qoe, False)
    [assign] = harness.sent_to("nodes", "near")
    assert (assign.seq, assign.lease_id, assign.gateway) == (1, grant.lease_id, "g")
    assert encode(assign).endswith('"task":{"model":[1,"é"]}}'.encode())


def test_prices_fall_through_a_window_and_begin_again_with_the_next():
    harness = Harness()
    prices = []
    for seconds in (0, 3000, 600):
        harness.wait(seconds)
        prices.append(harness.ask(Quote(request_id="q", deadline_ms=URGENT_MS)).price)
    assert prices[1] < prices[0] == prices[2]


def test_a_quote_changes_nothing():
    harness = Harness()
    quote = harness.ask(Quote(request_id="r1", deadline_ms=URGENT_MS))
    grant = harness.allocate(request_id="r1")
    assert (quote.node, quote.vmi, quote.price) == (grant.node, grant.vmi, grant.price)


def test_a_release_brings_back_the_state_with_one_more_vmi():
    harness = Harness()
    first = harness.allocate()
    harness.ask(Release(lease_id=first.lease_id))
    second = harness.allocate()
    assert (second.vmi, second.price) == (first.vmi, first.price)


def test_each_refusal_has_its_own_reason():
    harness = Harness(max_leases_per_gateway=2)
    assert harness.allocate(IDLE_MS).reason == "below_threshold"
    assert harness.allocate(max_price=0.001).reason == "over_max_price"
    assert harness.allocate(valid_until=at(-1)).reason == "stale"
    harness.allocate(valid_until=at(0)), harness.allocate()
    assert harness.allocate().reason == "over_quota"
    harness.allocate(gateway="other")
    assert harness.allocate(gateway="other").reason == "no_capacity"
    assert Harness(deadlines="hard").allocate(0.4).reason == "deadline_infeasible"


def test_a_repeat_gets_the_first_answer_and_costs_nothing():
    harness = Harness(lease_ttl_s=60.0)
    first = harness.allocate(request_id="r", task={"a": 1, "b": 2})
    harness.wait(30)
    harness.ask(Renew(lease_id=first.lease_id))
    assert harness.allocate(request_id="r", task={"b": 2, "a": 1}, valid_until=at(0)) == first
    assert len(harness.recorded(LeaseGranted)) == len(harness.sent_to("nodes", "near")) == 1


def test_a_repeated_decline_stands_though_a_vmi_has_come_free():
    harness = Harness()
    grants = [harness.allocate() for _ in range(3)]
    first = harness.allocate(request_id="r")
    harness.ask(Release(lease_id=grants[0].lease_id))
    assert (
        harness.allocate(request_id="r") == first == Declined(request_id="r", reason="no_capacity")
    )


@pytest.mark.parametrize("change", [{"deadline_ms": 0.02}, {"task": 1}, {"max_price": 99.0}])
def test_a_reused_id_is_an_error_that_names_the_field(change):
    harness = Harness()
    harness.allocate(request_id="r")
    error = harness.allocate(request_id="r", **change)
    assert error.code == "request_id_reused"
    assert f"`{next(iter(change))}`" in error.message


def test_a_gateway_is_its_transport_and_its_name():
    harness = Harness()
    request = Allocate(request_id="r", deadline_ms=URGENT_MS)
    grants = [harness.ask(request, *who) for who in [("g", "mqtt"), ("g", "kafka"), ("h", "mqtt")]]
    assert len({grant.lease_id for grant in grants}) == 3
    for command in (Release, Renew):
        for who in [("g", "kafka"), ("h", "mqtt")]:
            assert harness.ask(command(lease_id=grants[0].lease_id), *who).code == "unknown_lease"
    assert len(harness.live) == 3


def test_a_late_release_does_not_free_the_next_holders_vmi():
    harness = Harness()
    first = harness.allocate(request_id="r")
    released = harness.ask(Release(lease_id=first.lease_id))
    second = harness.allocate()
    assert harness.ask(Release(lease_id=first.lease_id)) == released
    assert (second.vmi, harness.live) == (first.vmi, {second.lease_id})
    assert harness.allocate(request_id="r") == Released(request_id="r", lease_id=first.lease_id)


def test_a_cancel_releases_the_lease():
    harness = Harness()
    harness.allocate(request_id="r")
    assert harness.ask(Cancel(request_id="r")) == Cancelled(request_id="r")
    assert not harness.live
    assert harness.sent_to("nodes", "near")[-1].reason == "released"


def test_a_cancel_that_overtakes_its_request_prevents_the_grant():
    harness = Harness()
    harness.ask(Cancel(request_id="r"))
    assert harness.allocate(request_id="r") == Cancelled(request_id="r")
    assert not harness.live


def test_a_list_holds_the_gateways_own_live_grants():
    harness = Harness()
    kept, released = harness.allocate(), harness.allocate()
    harness.allocate(gateway="other")
    harness.ask(Release(lease_id=released.lease_id))
    assert harness.ask(ListLeases()).leases == [kept]


def test_a_decline_goes_to_the_cloud_once_unless_it_is_stale():
    harness = Harness(cloud_fallback=True)
    answers = [harness.allocate(IDLE_MS, request_id="r", task="t") for _ in range(2)]
    assert [answer.fallback for answer in answers] == ["cloud", "cloud"]
    assert harness.allocate(valid_until=at(-1)).fallback is None
    [forward] = harness.sent_to("cloud")
    assert (forward.gateway, forward.request_id, forward.task) == ("g", "r", "t")


def test_overloaded_is_no_decision_and_spares_what_needs_none():
    harness = Harness(cloud_fallback=True)
    request = Allocate(request_id="r", deadline_ms=URGENT_MS)
    assert harness.ask(request, shed=True) == Declined(request_id="r", reason="overloaded")
    assert not harness.recorded(Decline) + harness.sent_to("cloud")
    grant = harness.ask(request)
    assert harness.ask(request, shed=True) == grant
    assert isinstance(harness.ask(Renew(lease_id=grant.lease_id), shed=True), Renewed)
    assert isinstance(harness.ask(Release(lease_id=grant.lease_id), shed=True), Released)


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_times_on_the_wire_follow_the_wall_clock_and_timers_do_not(step_s):
    harness = Harness(lease_ttl_s=60.0)
    harness.handle(ClockStep(-step_s))
    during = harness.allocate(valid_until=at(step_s + 10))
    assert (during.decided_at, during.expires_at) == (at(step_s), at(step_s + 60))
    assert harness.wait(59) == []
    harness.handle(ClockStep(0.0))
    after = harness.allocate()
    assert (after.decided_at, after.expires_at, after.expires_in_s) == (at(59), at(119), 60)
    harness.wait(1)
    assert harness.live == {after.lease_id}
