import math
import random
from collections import deque

import pytest

from broker.allocator import announcements
from broker.allocator.commands import Configure, FromNode
from broker.allocator.events import Ignored, NodeForgotten
from broker.allocator.records import Announcement, Change, NodeRecord
from broker.config.model import DemandConfig
from broker.planning.plans import build_quick_plan
from fogwire.messages import (
    AnnouncedVmi,
    Cordon,
    Declined,
    Degraded,
    Down,
    Granted,
    Release,
    Uncordon,
    Up,
)
from tests.broker.allocator.harness import Harness

DEMAND = DemandConfig(rates_per_s=(0.001,), mean_hold_s=1.0, deadlines_ms=(5.0,), weights=(1.0,))
OPEN = {"open_fleet": True, "vmis": (), "policy": "steady", "window_s": None, "deadlines": "hard"}


def up(rtt_ms=0.0, connection=None, **delays_ms):
    vmis = {
        name: AnnouncedVmi(processing_ms=delay_ms, address=f"http://edge/{name}")
        for name, delay_ms in delays_ms.items()
    }
    return Up(rtt_ms=rtt_ms, vmis=vmis, connection=connection)


def open_region(**settings):
    harness = Harness(**OPEN, demand=DEMAND, **settings)
    harness.node_says("edge", up(a=1.0, b=2.0))
    harness.replan()
    return harness


def changes(harness):
    return harness.allocator.state.plan_inputs.changes


def test_an_announced_vmi_is_sold_with_its_address_once_a_plan_has_it():
    harness = Harness(**OPEN, demand=DEMAND)
    harness.node_says("edge", up(0.25, a=0.75))
    assert harness.allocate(5).reason == "no_capacity"
    harness.replan()
    grant = harness.allocate(5)
    assert (grant.node, grant.vmi, grant.address) == ("edge", "a", "http://edge/a")
    assert 1.0 <= grant.delay_ms <= 1.1


@pytest.mark.parametrize("replanned", [False, True])
def test_a_slower_vmi_is_sold_at_its_new_delay_at_once(replanned):
    harness = open_region()
    harness.node_says("edge", up(a=3.0, b=2.0))
    if replanned:
        harness.replan()
    assert harness.allocate(1.5).reason == "deadline_infeasible"
    assert harness.allocate(2.5).vmi == "b"
    assert harness.allocate(2.5).reason == "no_capacity"
    assert 3.0 <= harness.allocate(5).delay_ms <= 3.3


def test_a_faster_vmi_waits_for_the_next_plan():
    harness = open_region()
    harness.node_says("edge", up(a=0.5, b=2.0))
    assert harness.allocate(0.6).reason == "deadline_infeasible"
    harness.replan()
    assert 0.5 <= harness.allocate(0.6).delay_ms <= 0.55


def test_a_holder_is_told_once_that_its_vmi_no_longer_meets_its_deadline():
    harness = open_region()
    grant = harness.allocate(1.5)
    for delay_ms in (1.4, 1.6, 1.0, 9.0):
        harness.node_says("edge", up(a=delay_ms, b=2.0))
        harness.replan()
    told = [m for m in harness.sent_to("decisions", "g") if isinstance(m, Degraded)]
    assert told == [Degraded(request_id=grant.request_id, lease_id=grant.lease_id, delay_ms=1.6)]
    assert harness.live == {grant.lease_id}


def test_a_vmi_that_is_left_out_drains():
    harness = open_region()
    grant = harness.allocate(1.5)
    harness.node_says("edge", up(b=2.0))
    harness.ask(Release(lease_id=grant.lease_id))
    assert isinstance(harness.allocate(1.5), Declined)


def noisy_fleet(harness, noise, window, beats, draw):
    """Each VMI is read as the agent reads it: as the second slowest of its latest samples."""
    samples = {f"v{number}": deque(maxlen=window) for number in range(10)}
    for _ in range(beats):
        harness.wait(1)
        for latest in samples.values():
            latest.append(draw.lognormvariate(0, noise))
        read_ms = {name: sorted(latest)[-2:][0] for name, latest in samples.items()}
        harness.node_says("edge", up(**read_ms))
        sold, _ = harness.allocator.state.plan_inputs.fleet.sold("edge")
        assert all(read_ms[name] <= vmi.delay_ms * (1 + 1e-9) for name, vmi in sold.items())
    return [vmi.delay_ms for vmi in sold.values()]


@pytest.mark.parametrize("window", [1, 20])
@pytest.mark.parametrize("noise", [0.02, 0.1, 0.2])
def test_the_margin_follows_the_noise_and_then_seldom_moves(noise, window):
    harness, draw = open_region(), random.Random(1)
    noisy_fleet(harness, noise, window, 600, draw)
    before, harness.events = changes(harness), []
    delays_ms = noisy_fleet(harness, noise, window, 900, draw)
    assert changes(harness) - before <= 5
    # Each move of a margin may be a row: this is one a second for 300 VMIs, or 15 MB a day.
    assert len(harness.recorded(Announcement)) <= 30
    assert max(delays_ms) < 1.06 * math.exp(7.5 * noise)


@pytest.mark.parametrize("read_ms", [0.3, 1.0, 4.0])
def test_a_delay_that_stops_being_noisy_is_sold_within_a_tenth_again(read_ms):
    harness = open_region()
    noisy_fleet(harness, 0.1, 1, 60, random.Random(1))
    for _ in range(400):
        harness.wait(1)
        harness.node_says("edge", up(v0=read_ms))
    [vmi] = harness.allocator.state.plan_inputs.wanted().vmis
    assert read_ms <= vmi.delay_ms <= 1.1 * read_ms


def test_a_node_that_flaps_costs_few_plans_and_no_new_rows():
    harness = open_region()
    before, harness.events = changes(harness), []
    for turn in range(1000):
        harness.wait(0.01)
        harness.node_says("edge", up(a=1.0 + turn % 2, b=2.0))
        harness.node_says("edge", Down())
    assert changes(harness) - before <= 16
    assert len({change.serial for change in harness.recorded(Change)}) == 1


@pytest.mark.parametrize(
    ("node", "message", "cause"),
    [
        ("edge", up(**{"a": 9.0, "x" * 65: 1.0}), "cannot name a VMI"),
        ("edge", up(a=0.0), "whole delay"),
        ("a.b", up(a=1.0), "cannot name a node"),
        ("big", up(**{f"v{n}": 1.0 for n in range(9_999)}), "the limit is 10,000"),
    ],
)
def test_a_bad_announcement_changes_nothing_and_names_its_cause(node, message, cause):
    harness = open_region()
    before, harness.events = harness.allocator.state.plan_inputs.wanted(), []
    harness.node_says(node, message)
    [ignored] = harness.events
    assert (ignored.reason, ignored.sender) == ("bad_announcement", node)
    assert cause in ignored.cause == harness.allocator.state.refusals[node]
    assert harness.allocator.state.plan_inputs.wanted() == before
    assert harness.allocate(1.5).vmi == "a"


def test_a_stream_of_new_names_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(announcements, "MAX_NODES", 50)
    harness = open_region()
    for number in range(500):
        harness.node_says(f"n{number}", up(a=1.0))
    state = harness.allocator.state
    assert (len(state.nodes), len(state.refusals)) == (50, 100)


def test_a_closed_region_takes_an_announcement_only_as_a_heartbeat():
    harness = Harness()
    harness.node_says("near", Down())
    harness.node_says("near", up(a=50.0))
    harness.handle(FromNode("far", Up(), "`vmis` is no object"))
    assert [event.reason for event in harness.recorded(Ignored)] == ["closed_fleet"] * 2
    assert (harness.allocate().delay_ms, harness.recorded(Announcement)) == (0.5, [])


def test_a_cordon_outlasts_heartbeats_and_the_nodes_restart():
    harness = Harness()
    [sync] = harness.node_says("near", Cordon())
    for message in (Up(), Down(), Up()):
        harness.node_says("near", message)
    assert (sync.cordoned, harness.allocate().node) == (True, "far")
    [sync] = harness.node_says("near", Uncordon())
    assert (sync.cordoned, harness.allocate().node) == (False, "near")


def test_the_will_of_a_replaced_connection_does_no_harm():
    harness = Harness()
    harness.node_says("near", Up(connection="old"))
    harness.node_says("near", Up(connection="new"))
    harness.node_says("near", Down(connection="old"))
    assert harness.allocate().node == "near"
    harness.node_says("near", Down(connection="new"))
    assert harness.allocate().node == "far"


def test_a_node_that_stays_down_is_forgotten_and_can_come_back():
    harness = open_region(node_forget_s=100.0)
    harness.allocate(1.5)
    harness.node_says("edge", Down())
    harness.wait(99)
    assert harness.allocator.state.plan_inputs.wanted().vmis
    last_seq = harness.recorded(NodeRecord)[-1].seq
    harness.wait(1)
    harness.replan()
    assert (harness.recorded(NodeForgotten), harness.allocator.state.nodes) == (
        [NodeForgotten("edge")],
        {},
    )
    [sync] = harness.node_says("edge", up(a=1.0))
    harness.replan()
    assert sync.seq == last_seq + 1
    assert isinstance(harness.allocate(5), Granted)


def test_new_plans_do_not_keep_a_silent_node_up():
    harness = open_region(node_timeout_s=5.0)
    for delay_ms in (1.0, 2.0, 4.0):
        harness.wait(2)
        harness.node_says("other", up(a=delay_ms))
        harness.replan()
    assert harness.allocator.state.nodes["edge"].state == "down"


def test_closing_the_fleet_drops_what_was_announced():
    harness = Harness(open_fleet=True)
    harness.node_says("near", up(z=0.1))
    harness.replan()
    assert harness.allocate().vmi == "z"
    harness.reload()
    assert harness.allocate().vmi == "a"


def test_a_plan_whose_node_was_forgotten_during_its_build_is_passed_over():
    harness = Harness(**OPEN, demand=DEMAND, node_forget_s=1.0)
    harness.node_says("edge", up(a=1.0))
    config = harness.allocator.state.plan_inputs.wanted()
    harness.node_says("edge", Down())
    harness.wait(1)
    harness.handle(Configure(config, build_quick_plan(config)))
    assert (harness.allocator.state.nodes, harness.allocate(5).reason) == ({}, "no_capacity")
