import pytest

from broker.allocator import nodes
from broker.allocator.commands import Undeliverable
from broker.config.vmi_limits import MAX_DELAY_MS
from fogwire.messages import (
    AtRisk,
    Cordon,
    Degraded,
    Down,
    Draining,
    Granted,
    Ready,
    Release,
    Renew,
    ReportReady,
    Revoked,
    Sync,
    Uncordon,
    Up,
)
from tests.broker.allocator.harness import Harness
from tests.broker.allocator.site import HALLS, box, plant

PLAIN = {"a": 1.0, "b": 2.0}


def one_box(**fields):
    return plant({"box": box(1.0, vmis=PLAIN, **fields)})


def renewed(harness, grant):
    return harness.ask(Renew(lease_id=grant.lease_id))


def test_a_lease_is_starting_until_its_own_node_says_that_it_is_ready():
    harness = plant({name: box(1.0, vmis=PLAIN, reports_ready=True) for name in ("box", "other")})
    grant = harness.allocate(50, request_id="r", avoid=("other",))
    ready = ReportReady(lease_id=grant.lease_id)
    assert harness.node_says("other", ready) == []
    assert (grant.starting, renewed(harness, grant).starting) == (True, True)
    assert harness.node_says("box", ready) == [Ready(request_id="r", lease_id=grant.lease_id)]
    assert harness.node_says("box", ready) == []
    assert not renewed(harness, grant).starting
    assert not harness.allocate(50, request_id="r", avoid=("other",)).starting


def test_a_node_that_does_not_report_readiness_has_no_starting_lease():
    assert not one_box().allocate(50).starting


@pytest.mark.parametrize(
    ("trouble", "cause", "mended"),
    [
        (Draining(), "draining", Up()),
        (Cordon(), "draining", Uncordon()),
        (Down(), "node_down", Up()),
        (box(1.0, vmis={}), "draining", box(1.0, vmis=PLAIN)),
        (box(1.0, vmis={}, faults={"a": "x", "b": "x"}), "fault", box(1.0, vmis=PLAIN)),
        (Up(faults={"a": "x", "b": "x"}), "fault", Up(faults={})),
    ],
)
def test_a_holder_hears_of_a_risk_at_once_and_renewals_show_it_while_it_lasts(
    trouble, cause, mended
):
    harness = one_box()
    grant = harness.allocate(50)
    told = harness.node_says("box", trouble) + harness.node_says("box", trouble)
    risks = [each for each in told if isinstance(each, AtRisk)]
    assert risks == [AtRisk(request_id=grant.request_id, lease_id=grant.lease_id, cause=cause)]
    assert renewed(harness, grant).at_risk == cause
    assert not isinstance(harness.allocate(50), Granted)
    harness.node_says("box", mended)
    assert renewed(harness, grant).at_risk is None
    assert isinstance(harness.allocate(50), Granted)


def test_a_fault_degrades_its_lease_and_keeps_the_time_that_it_began():
    harness = one_box()
    grant, began = harness.allocate(2.5), harness.now
    told = harness.node_says("box", box(1.0, vmis={"b": 2.0}, faults={"a": "timed out"}))
    assert Degraded(request_id="r1", lease_id=grant.lease_id, delay_ms=MAX_DELAY_MS) in told
    harness.wait(5)
    harness.node_says("box", box(1.0, vmis={"b": 2.0}, faults={"a": "x" * 300}))
    fault = harness.allocator.state.nodes["box"].fault_by_vmi["a"]
    assert (fault.since, fault.detail) == (began, "x" * 200)


def test_a_fault_of_one_service_leaves_the_others_on_sale():
    harness = plant()
    vision = harness.allocate(50, zone="hall-a", service="vision")
    broken = box(HALLS["box-a"], vmis={"a": {"control": 2.0}}, faults={"a": "vision: timed out"})
    harness.node_says("box-a", broken)
    assert renewed(harness, vision).at_risk == "fault"
    harness.ask(Release(lease_id=vision.lease_id))
    assert harness.allocate(50, zone="hall-a", service="vision").reason == "deadline_infeasible"
    control = harness.allocate(10, zone="hall-a", service="control")
    assert (control.vmi, renewed(harness, control).at_risk) == ("a", None)


def test_a_configured_vmi_with_a_fault_is_not_sold():
    harness = Harness()
    harness.node_says("near", Up(faults={"a": "its worker cannot start"}))
    assert harness.allocate().vmi == "b"


@pytest.mark.parametrize(("stated", "cause"), [("failed", "failed"), ("melted", None)])
def test_a_nodes_release_gives_its_cause_now_and_to_a_late_renewal(stated, cause):
    harness = one_box()
    grant = harness.allocate(50)
    release = Release(lease_id=grant.lease_id, cause=stated, detail="\0" + "é" * 300)
    for revoked in (harness.node_says("box", release)[-1], renewed(harness, grant)):
        assert (revoked.reason, revoked.cause) == ("node_released", cause)
        assert revoked.detail == " " + "é" * 199


def test_a_lease_that_cannot_be_assigned_ends_and_its_holder_is_told_why():
    harness = one_box()
    grant = harness.allocate(50)
    *_, (_, _, revoked) = harness.handle(Undeliverable(grant.lease_id, "too large"))
    assert (type(revoked), revoked.reason, revoked.detail) == (
        Revoked,
        "undeliverable",
        "too large",
    )
    assert harness.handle(Undeliverable(grant.lease_id, "too large")) == []


@pytest.mark.parametrize(
    ("heartbeat_s", "timeout_s", "states"),
    [(2.0, None, "up down down"), (None, None, "up up up"), (2.0, 20.0, "up up down")],
)
def test_a_node_is_down_after_three_missed_beats_unless_the_region_has_a_timeout(
    heartbeat_s, timeout_s, states
):
    harness = plant({"box": box(1.0, heartbeat_s=heartbeat_s)}, node_timeout_s=timeout_s)
    for wait_s, state in zip((5.9, 1.1, 14), states.split(), strict=True):
        harness.wait(wait_s)
        assert harness.allocator.state.nodes["box"].state == state


def test_a_heartbeat_that_repeats_the_last_still_brings_a_node_back():
    harness = one_box(heartbeat_s=1.0)
    harness.wait(4)
    harness.node_says("box", box(1.0, vmis=PLAIN, heartbeat_s=1.0))
    assert isinstance(harness.allocate(50), Granted)


def test_of_two_agents_under_one_name_the_newer_is_heard_until_it_falls_silent():
    first, second = (box(1.0, vmis=PLAIN, connection=name, heartbeat_s=1.0) for name in "12")
    harness = plant({"box": first})
    state = harness.allocator.state
    for _ in range(5):
        harness.wait(1)
        harness.node_says("box", second)
        harness.node_says("box", first)
    syncs = [each.connection for each in harness.sent_to("nodes", "box") if type(each) is Sync]
    assert (syncs, list(nodes.twins(state, "box"))) == (["1", "2", "2"], ["1"])
    for _ in range(5):
        harness.wait(1)
        harness.node_says("box", first)
    assert (state.nodes["box"].connection, state.nodes["box"].state) == ("1", "up")
    assert nodes.twins(state, "box") == {}
