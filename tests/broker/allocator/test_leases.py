from hypothesis import given, settings
from hypothesis import strategies as st

from broker.allocator.commands import Pause
from broker.allocator.records import Change
from broker.config.model import Vmi
from fogwire.messages import Assign, Down, Release, Renew, Revoke, Revoked, Sync, Up
from tests.broker.allocator.harness import REGION, START, Harness


def test_a_lease_that_no_one_renews_expires_and_both_sides_hear():
    harness = Harness(lease_ttl_s=60.0)
    grant = harness.allocate(request_id="r")
    assert grant.expires_at.timestamp() == START + 60
    assert harness.wait(59.9) == []
    revoke, revoked = harness.wait(0.2)
    assert (revoke.lease_id, revoke.reason) == (grant.lease_id, "expired")
    assert revoked == Revoked(request_id="r", lease_id=grant.lease_id, reason="expired")
    assert harness.allocate(request_id="r") == revoked
    assert harness.ask(Renew(lease_id=grant.lease_id)).reason == "expired"


def test_renewal_goes_on_until_the_longest_hold():
    harness = Harness(lease_ttl_s=60.0, max_hold_s=130.0)
    renew = Renew(lease_id=harness.allocate().lease_id)
    expiries = []
    for _ in range(2):
        assert harness.wait(50) == []
        expiries.append(harness.ask(renew).expires_at.timestamp() - START)
    assert expiries == [110, 130]
    harness.wait(31)
    assert not harness.live


def test_a_lease_with_no_limits_outlives_its_window():
    harness = Harness()
    grant = harness.allocate()
    harness.wait(10 * 3600)
    assert (grant.expires_at, harness.live) == (None, {grant.lease_id})


def test_timers_stand_still_only_on_the_transport_that_is_not_heard():
    harness = Harness(lease_ttl_s=60.0)
    harness.allocate()
    harness.handle(Pause("kafka", 5000))
    harness.handle(Pause("mqtt", 1000))
    assert harness.wait(1059) == []
    assert harness.wait(2) != []


def test_a_removed_vmi_drains():
    harness = Harness()
    grant = harness.allocate()
    harness.reload(vmis=REGION.vmis[2:])
    assert harness.live == {grant.lease_id}
    harness.ask(Release(lease_id=grant.lease_id))
    assert isinstance(harness.sent_to("nodes", "near")[-1], Revoke)
    assert harness.allocate().node == "far"
    assert harness.allocate().reason == "no_capacity"


def test_a_reload_keeps_a_lease_whose_vmi_changes_rank_and_syncs_new_nodes():
    harness = Harness()
    harness.allocate()
    harness.reload(vmis=(Vmi("new", "a", 0.1), Vmi("near", "a", 3.0)))
    assert harness.sent_to("nodes", "new") == [Sync(seq=1, leases=[])]
    assert harness.allocate().node == "new"
    assert harness.allocate().reason == "no_capacity"


def test_a_reload_starts_and_stops_timers_and_never_shortens_one():
    harness = Harness()
    renew = Renew(lease_id=harness.allocate().lease_id)
    harness.reload(lease_ttl_s=60.0)
    harness.reload(lease_ttl_s=1.0)
    assert harness.ask(renew).expires_at.timestamp() == START + 60
    harness.reload()
    assert harness.wait(1000) == []


def test_a_configuration_is_recorded_when_it_changes():
    harness = Harness()
    for price_scale in (1.0, 2.0, 2.0):
        harness.reload(price_scale=price_scale)
    assert len(harness.recorded(Change)) == 2


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.sampled_from(["window", "steady"]),
    st.sampled_from(["soft", "hard"]),
    st.lists(st.tuples(st.integers(0, 7), st.floats(0.05, 5)), min_size=10, max_size=60),
)
def test_no_vmi_is_leased_twice_and_nodes_hold_just_the_live_leases(policy, deadlines, steps):
    settings = {"policy": policy, "deadlines": deadlines, "lease_ttl_s": 30.0}
    harness, grants = Harness(**settings), []
    for action, number in steps:
        if action < 3:
            answer = harness.allocate(number)
            grants += [answer] if hasattr(answer, "price") else []
        elif action == 3 and grants:
            harness.ask(Release(lease_id=grants[int(number * 100) % len(grants)].lease_id))
        elif action == 4:
            harness.wait(number * 4)
        elif action == 5:
            harness.reload(**settings, vmis=REGION.vmis[int(number) % 2 :])
        else:
            harness.node_says("near", Down() if action == 6 else Up())
    assert all(grant.price <= grant.qoe for grant in grants)
    assert deadlines == "soft" or all(grant.meets_deadline for grant in grants)
    held = {}
    for node in ("near", "far"):
        for seq, order in enumerate(harness.sent_to("nodes", node), 1):
            assert order.seq == seq
            if isinstance(order, Assign):
                assert held.setdefault((node, order.vmi), order.lease_id) == order.lease_id
            elif isinstance(order, Revoke):
                assert held.pop((node, order.vmi)) == order.lease_id
    assert set(held.values()) == harness.live
