from datetime import UTC, datetime

import numpy as np
import pytest

from fogwire.messages import AtRisk, Granted, Ready, Released
from loadgen.load.answers import DriverAnswers
from loadgen.load.checks import leased_twice, revenue_bounds, unheard_by_nodes
from loadgen.load.node_watcher import Watcher
from loadgen.load.records import Held, Outcome
from loadgen.load.summary import longest_gap_s, percentiles_ms


def outcome(*leases, outages=()):
    times = np.array([lease.heard_at for lease in leases])
    return Outcome(["g"], times, times, times, [*leases], [*leases], {}, 0, 0, 0, 0, [*outages])


def held(request, heard_at, let_go_at):
    return Held(request, f"l{request}", heard_at, "n", "a", let_go_at=let_go_at, ending="released")


def watcher():
    return Watcher("mqtt://127.0.0.1:1", "r", "load-")


def test_percentiles_are_right_to_three_figures():
    found = percentiles_ms(np.arange(1, 10_001) / 1000)
    assert (found.p50, found.p99, found.p999, found.max) == pytest.approx(
        (5000, 9900, 9990, 10_000), rel=1e-3
    )


@pytest.mark.parametrize(
    ("sent", "answered", "gap"),
    [
        ([0, 100], [1, 102], 2),
        ([0, 1, 2, 3], [0.5, 6, 6, 6.5], 5),
        ([0, 1, 2], [4, 1.5, 3], 1.5),
        ([], [], 0),
    ],
)
def test_a_gap_counts_only_while_a_request_is_waiting(sent, answered, gap):
    assert longest_gap_s(np.array(sent, float), np.array(answered, float)) == gap


def test_leases_that_overlap_are_found_across_drivers():
    assert list(leased_twice([outcome(held(0, 0, 5)), outcome(held(1, 4, 6))], None)) == ["l1"]


def test_leases_that_follow_each_other_are_not():
    assert leased_twice([outcome(held(0, 0, 4), held(1, 4.1, 6))], None) == {}


def test_a_grant_that_is_heard_after_its_cancel_was_sent_overlaps_nothing():
    assert leased_twice([outcome(held(0, 3, 6)), outcome(held(1, 4, 2))], None) == {}


def test_an_outage_excuses_an_overlap_unless_the_node_saw_the_lease_released():
    outcomes, listening = [outcome(held(0, 0, 5), held(1, 4, 6), outages=[(1, 2)])], watcher()
    assert leased_twice(outcomes, listening) == {}
    listening.released.add("l0")
    assert list(leased_twice(outcomes, listening)) == ["l1"]


def test_only_grants_outside_the_watchers_outages_count_as_unheard(monkeypatch):
    listening, inside, outside = watcher(), held(0, 1.5, 9), held(1, 3, 9)
    monkeypatch.setattr(listening.outages, "spans", lambda: [(1, 2)])
    assert unheard_by_nodes([outcome(inside, outside)], listening) == ([outside], 1)


def test_a_rate_is_bounded_by_what_the_gateway_sent_and_heard():
    lease = held(0, 10, 70)
    lease.price, lease.period_s, lease.end_heard_at = 3.0, 60.0, 90
    seen = outcome(lease)
    assert (lease.seen_cost, *revenue_bounds([seen])) == pytest.approx((3, 3, 4), abs=1e-3)
    lease.minimum_s = 120
    assert (lease.seen_cost, *revenue_bounds([seen])) == (6, 6, 6)


def test_a_lease_pays_from_ready_and_may_be_free_once_its_vmi_fails():
    heard, grant = DriverAnswers(1, lambda _: None, 0.0), {"request_id": "0", "lease_id": "l"}
    heard.waiting.add(0)
    terms = {"node": "n", "vmi": "a", "delay_ms": 1, "meets_deadline": True, "qoe": 1}
    rate = {"price": 1.0, "price_period_s": 1.0, "decided_at": datetime.now(UTC)}
    heard.hear(Granted(**grant, **terms, **rate, starting=True), 10)
    lease = heard.leases["l"]
    lease.let_go_at = 20
    heard.hear(Released(lease_id="l"), 21)
    assert (lease.seen_cost, revenue_bounds([outcome(lease)])[0]) == (0, 0)
    heard.hear(Ready(**grant), 14)
    heard.hear(AtRisk(**grant, cause="draining"), 15)
    assert (lease.seen_cost, *revenue_bounds([outcome(lease)])) == pytest.approx((6, 6, 11), 0.01)
    heard.hear(AtRisk(**grant, cause="fault"), 16)
    assert (revenue_bounds([outcome(lease)])[0], heard.contradictions) == (0, {})
