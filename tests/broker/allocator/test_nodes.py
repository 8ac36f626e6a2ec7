from broker.allocator.commands import Resync
from broker.allocator.events import Ignored
from fogwire.messages import AskSync, Down, Draining, Release, Sync, Up
from tests.broker.allocator.harness import Harness


def test_a_node_that_goes_down_sells_nothing_and_then_loses_its_leases():
    harness = Harness()
    grant = harness.allocate()
    harness.node_says("near", Down())
    assert harness.allocate().node == "far"
    assert harness.wait(9.9) == []
    harness.node_says("near", Down())
    revoke, revoked = harness.wait(0.2)
    assert (revoke.reason, revoked.reason) == ("node_down", "node_down")
    assert revoked.lease_id == grant.lease_id


def test_a_node_that_returns_within_its_grace_keeps_its_leases_and_hears_them():
    harness = Harness()
    grant = harness.allocate(task=[1])
    harness.node_says("near", Down())
    harness.wait(5)
    [sync] = harness.node_says("near", Up())
    assert [(held.lease_id, bytes(held.task)) for held in sync.leases] == [(grant.lease_id, b"[1]")]
    assert harness.wait(100) == []
    assert harness.allocate().vmi == "b"


def test_a_draining_node_keeps_its_leases_and_takes_no_more():
    harness = Harness()
    grant = harness.allocate()
    harness.node_says("near", Draining())
    harness.wait(100)
    assert harness.live == {grant.lease_id}
    harness.ask(Release(lease_id=grant.lease_id))
    assert harness.allocate().node == "far"


def test_a_repeated_up_is_a_heartbeat_and_silence_is_down():
    harness = Harness(node_timeout_s=30.0)
    assert harness.node_says("near", Up()) == [Sync(seq=1, leases=[])]
    harness.wait(20)
    assert harness.node_says("near", Up()) == []
    harness.wait(20)
    assert [record.state for _, record in sorted(harness.allocator.state.nodes.items())] == [
        "down",
        "up",
    ]


def test_only_its_own_node_can_end_a_lease():
    harness = Harness()
    grant = harness.allocate()
    assert harness.node_says("far", Release(lease_id=grant.lease_id)) == []
    assert harness.node_says("stranger", Down()) == []
    assert [event.reason for event in harness.recorded(Ignored)] == [
        "unknown_lease",
        "unknown_node",
    ]
    revoke, revoked = harness.node_says("near", Release(lease_id=grant.lease_id))
    assert (revoke.reason, revoked.reason) == ("node_released", "node_released")


def test_a_sync_takes_its_place_in_the_count():
    harness = Harness()
    harness.handle(Resync())
    harness.allocate()
    harness.node_says("near", AskSync())
    assert [order.seq for order in harness.sent_to("nodes", "near")] == [1, 2, 3]
    assert [order.seq for order in harness.sent_to("nodes", "far")] == [1]


def test_hard_deadlines_follow_the_nodes_in_service():
    harness = Harness(deadlines="hard", policy="steady")
    harness.node_says("near", Down())
    assert harness.allocate(0.5).reason == "deadline_infeasible"
    harness.node_says("near", Up())
    assert harness.allocate(0.5).meets_deadline
