"""Each check fires against a broker with that fault, and stays quiet for what is harmless."""

import asyncio
import time

import numpy as np
import pytest

from broker.config.reader import read_config
from loadgen.load.campaign import run_once
from loadgen.load.records import Schedule
from loadgen.load.run import Target
from loadgen.load.summary import Limits
from tests.fogwire.region import write_config
from tests.loadgen.load.faulty import VICTIM, FaultyBroker

REQUESTS = 10
SCHEDULE = Schedule(np.linspace(0, 0.1, REQUESTS), np.ones(REQUESTS), np.full(REQUESTS, 600.0), 0.1)
NO_LIMITS = Limits()


@pytest.fixture
def against(mosquitto, tmp_path):
    async def run(fault, limits=NO_LIMITS, on_broker=None, **options):
        async with FaultyBroker(mosquitto.url, fault) as broker, broker.metrics() as url:
            if on_broker:
                on_broker(broker)
            (region,) = read_config(write_config(tmp_path, broker.name)).values()
            options = {"settle_s": 30} | options
            target = Target(
                region=region, addresses={"mqtt": mosquitto.url}, metrics_url=url, **options
            )
            findings = await run_once(target, SCHEDULE, limits, asyncio.Event(), lambda *_: None)
            return findings.summary, broker

    return run


async def test_a_sound_broker_passes_and_is_left_with_no_lease(against):
    summary, broker = await against(None)
    assert summary.failures == []
    assert (summary.sent, summary.granted, summary.revenue) == (REQUESTS, REQUESTS, REQUESTS)
    assert summary.revenue_agrees
    assert broker.live == {}


@pytest.mark.parametrize(
    ("fault", "count", "failure"),
    [
        ("changes_its_mind", "contradictions", "first lease lease-3, then no_capacity"),
        ("changes_the_price", "contradictions", "changed its VMI or its price"),
        ("grants_again", "contradictions", "first lease lease-3, then lease lease-3-again"),
        ("leases_twice", "leased_twice", "lease lease-3 got the VMI of lease lease-0"),
        ("forgets_the_node", "unheard_by_node", "never heard of: 1 (lease lease-3)"),
        ("error", "errors", "invalid_message: 1"),
    ],
)
async def test_a_wrong_answer_fails_the_run_for_that_cause_alone(against, fault, count, failure):
    summary, broker = await against(fault)
    assert getattr(summary, count) == 1
    assert [failure in each for each in summary.failures] == [True]
    assert summary.is_faulty
    assert broker.live == {}


async def test_a_vmi_leased_twice_is_seen_from_the_gateways_alone(against):
    summary, _ = await against("leases_twice", nodes="ignore")
    assert (summary.leased_twice, summary.unheard_by_node) == (1, None)


async def test_revenue_that_differs_fails_the_run(against):
    summary, _ = await against("miscounts")
    assert (summary.revenue, summary.service_revenue) == (REQUESTS, REQUESTS + 1)
    assert summary.revenue_agrees is summary.passed is False


async def test_a_request_that_is_never_answered_is_lost_and_cancelled(against):
    summary, broker = await against("silent", settle_s=0.5)
    assert summary.failures == ["requests never answered: 1"]
    assert summary.latency_ms.max >= 500
    assert broker.live == {}


async def test_leases_that_cannot_be_released_fail_the_run(against):
    summary, _ = await against("keeps_leases", settle_s=0.5)
    assert summary.left_behind == REQUESTS
    assert not summary.passed


async def test_a_repeated_answer_is_counted_and_harmless(against):
    summary, _ = await against("repeats")
    assert summary.repeated >= 1
    assert (summary.revenue, summary.passed) == (REQUESTS, True)


@pytest.mark.parametrize("fault", ["silent_once", "overloaded_once"])
async def test_a_request_with_no_decision_is_asked_again_under_its_id(against, fault):
    summary, broker = await against(fault)
    assert broker.asked[VICTIM] >= 2
    assert (summary.sent, summary.granted, summary.passed) == (REQUESTS, REQUESTS, True)
    assert summary.latency_ms.max >= 1000


async def test_requests_that_are_only_queued_are_not_asked_again(against):
    summary, _ = await against("slow")
    assert summary.latency_ms.max > 1400
    assert summary.retries == 0 or summary.longest_gap_s >= 1


async def test_a_request_that_stays_overloaded_is_declined_and_not_lost(against):
    summary, _ = await against("overloaded", settle_s=0.5)
    assert (summary.reasons, summary.lost) == ({"overloaded": 1}, 0)


@pytest.mark.parametrize("fault", ["expires_quietly", "expires_unheard"])
async def test_a_revoked_lease_and_the_next_on_its_vmi_are_no_fault(against, fault):
    summary, _ = await against(fault)
    assert (summary.granted, summary.revoked, summary.failures) == (REQUESTS, 1, [])


async def test_revenue_is_not_compared_across_a_restart(against):
    summary, _ = await against("restarts")
    assert (summary.revenue_agrees, summary.passed) == (None, True)
    assert "revenue was not compared: the service's counters began again" in summary.notes


@pytest.mark.parametrize(
    ("limits", "failure"),
    [
        (Limits(p99_s=1e-6), "the p99 of"),
        (Limits(gap_s=1e-6), "the longest gap of"),
        (Limits(revenue=REQUESTS + 1), "the revenue of"),
    ],
)
async def test_a_missed_limit_fails_the_run_without_being_a_fault(against, limits, failure):
    summary, _ = await against(None, limits)
    assert [each.startswith(failure) for each in summary.failures] == [True]
    assert not summary.is_faulty


async def test_a_generator_that_falls_behind_says_so(against):
    def stall_this_process_at_the_first_request(broker):
        hear = broker.hear

        def stall(sender, message):
            if message.get("request_id") == "0" and not broker.asked:
                time.sleep(0.3)
            hear(sender, message)

        broker.hear = stall

    summary, _ = await against(None, on_broker=stall_this_process_at_the_first_request)
    assert summary.fell_behind
    assert summary.latency_ms.max >= summary.send_lag_ms.max
    assert any("the generator fell behind" in note for note in summary.notes)


async def test_played_nodes_send_heartbeats(against):
    _, broker = await against(None, nodes="play")
    assert {"type": "up"} in broker.heard
