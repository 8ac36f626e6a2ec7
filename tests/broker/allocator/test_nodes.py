from broker.allocator.commands import Resync
from broker.allocator.events import Ignored
from fogwire.messages import AskSync, Down, Draining, Release, Sync, Up
from tests.broker.allocator.desk import Desk


def test_a_node_that_goes_down_sells_nothing_and_then_loses_its_leases():
    desk = Desk()
    grant = desk.allocate()
    desk.node_says("near", Down())
    assert desk.allocate().node == "far"
    assert desk.wait(9.9) == []
    desk.node_says("near", Down())
    revoke, revoked = desk.wait(0.2)
    assert (revoke.reason, revoked.reason) == ("node_down", "node_down")
    assert revoked.lease_id == grant.lease_id


def test_a_node_that_returns_within_its_grace_keeps_its_leases_and_hears_them():
    desk = Desk()
    grant = desk.allocate(task=[1])
    desk.node_says("near", Down())
    desk.wait(5)
    [sync] = desk.node_says("near", Up())
    assert [(held.lease_id, bytes(held.task)) for held in sync.leases] == [(grant.lease_id, b"[1]")]
    assert desk.wait(100) == []
    assert desk.allocate().vmi == "b"


def test_a_draining_node_keeps_its_leases_and_takes_no_more():
    desk = Desk()
    grant = desk.allocate()
    desk.node_says("near", Draining())
    desk.wait(100)
    assert desk.live == {grant.lease_id}
    desk.ask(Release(lease_id=grant.lease_id))
    assert desk.allocate().node == "far"


def test_a_repeated_up_is_a_heartbeat_and_silence_is_down():
    desk = Desk(node_timeout_s=30.0)
    assert desk.node_says("near", Up()) == [Sync(seq=1, leases=[])]
    desk.wait(20)
    assert desk.node_says("near", Up()) == []
    desk.wait(20)
    assert [record.state for _, record in sorted(desk.allocator.state.nodes.items())] == [
        "down",
        "up",
    ]


def test_only_its_own_node_can_end_a_lease():
    desk = Desk()
    grant = desk.allocate()
    assert desk.node_says("far", Release(lease_id=grant.lease_id)) == []
    assert desk.node_says("stranger", Down()) == []
    assert [event.reason for event in desk.recorded(Ignored)] == ["unknown_lease", "unknown_node"]
    revoke, revoked = desk.node_says("near", Release(lease_id=grant.lease_id))
    assert (revoke.reason, revoked.reason) == ("node_released", "node_released")


def test_a_sync_takes_its_place_in_the_count():
    desk = Desk()
    desk.handle(Resync())
    desk.allocate()
    desk.node_says("near", AskSync())
    assert [order.seq for order in desk.sent_to("nodes", "near")] == [1, 2, 3]
    assert [order.seq for order in desk.sent_to("nodes", "far")] == [1]


def test_hard_deadlines_follow_the_nodes_in_service():
    desk = Desk(deadlines="hard", policy="steady")
    desk.node_says("near", Down())
    assert desk.allocate(0.5).reason == "deadline_infeasible"
    desk.node_says("near", Up())
    assert desk.allocate(0.5).meets_deadline
