import random

import pytest

from fogwire.messages import Assign, Holding, Revoke, Sync
from fogwire.nodes.holdings import Holdings


def fields(lease_id, vmi="a"):
    return {"lease_id": lease_id, "vmi": vmi, "gateway": "g", "request_id": "1", "deadline_ms": 1}


def sync(seq, *lease_ids):
    return Sync(seq=seq, leases=[Holding(**fields(lease_id)) for lease_id in lease_ids])


def changes(holdings, order):
    return [(holding.lease_id, reason) for holding, reason in holdings.follow(order)]


@pytest.fixture
def holdings():
    holding_one = Holdings()
    holding_one.follow(sync(5, "old"))
    return holding_one


def test_a_repeat_is_dropped(holdings):
    assign = Assign(seq=6, **fields("new", "b"))
    assert changes(holdings, assign) == [("new", None)]
    assert changes(holdings, assign) == []
    assert not holdings.wants_sync


def test_a_gap_wants_a_sync(holdings):
    assert changes(holdings, Assign(seq=7, **fields("new"))) == []
    assert holdings.wants_sync


def test_a_sync_ends_leases_before_it_begins_others(holdings):
    assert changes(holdings, sync(9, "new")) == [("old", "sync"), ("new", None)]


@pytest.mark.parametrize("seq", [2, 5])
def test_a_sync_from_a_restored_backup_is_believed_only_when_asked_for_again(holdings, seq):
    assert changes(holdings, sync(seq, "restored")) == []
    assert holdings.wants_sync
    assert changes(holdings, sync(3, "restored")) == [("old", "sync"), ("restored", None)]
    assert changes(holdings, Assign(seq=4, **fields("new", "b"))) == [("new", None)]


def test_nothing_is_held_from_a_sync_for_a_twin_until_one_for_this_node():
    def sync_for(connection, seq):
        return Sync(seq=seq, leases=[Holding(**fields("old"))], connection=connection)

    holdings = Holdings(lambda connection: connection.startswith("mine"))
    assert changes(holdings, sync_for("mine-1", 1)) == [("old", None)]
    assert changes(holdings, sync_for("other", 2)) == [("old", "twin")]
    assert changes(holdings, Assign(seq=3, **fields("new", "b"))) == []
    assert (holdings.twin, holdings.wants_sync) == ("other", False)
    assert changes(holdings, sync_for("mine-2", 4)) == [("old", None)]
    assert changes(holdings, sync_for("other", 2)) == []
    assert holdings.twin is None


@pytest.mark.parametrize("seed", range(20))
def test_whatever_is_lost_or_repeated_the_node_ends_with_the_live_leases(seed):
    rng, holdings = random.Random(seed), Holdings()
    live, running, sent = {}, {}, []

    def deliver(order):
        for holding, reason in holdings.follow(order):
            if reason is None:
                assert running.setdefault(holding.vmi, holding.lease_id) == holding.lease_id
            else:
                assert running.pop(holding.vmi) == holding.lease_id

    def next_sync():
        held = [Holding(**fields(lease_id, vmi)) for vmi, lease_id in live.items()]
        return Sync(seq=len(sent) + 1, leases=held)

    for _ in range(200):
        vmi, seq = rng.choice("abc"), len(sent) + 1
        if holdings.wants_sync and rng.random() < 0.5:
            sent.append(next_sync())
        elif vmi in live:
            sent.append(Revoke(seq=seq, lease_id=live.pop(vmi), vmi=vmi, reason="released"))
        else:
            live[vmi] = f"lease-{seq}"
            sent.append(Assign(seq=seq, **fields(live[vmi], vmi)))
        if rng.random() < 0.9:
            deliver(sent[-1])
        if rng.random() < 0.2:
            deliver(rng.choice(sent[-5:]))
    deliver(next_sync())
    assert running == live
