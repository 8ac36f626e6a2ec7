"""Runs against the real service."""

import asyncio

import pytest

from broker.config.reader import read_config
from broker.errors import RunFailedError
from loadgen.load.campaign import run_once
from loadgen.load.run import Target
from loadgen.load.schedule import TrafficShape, make_schedule
from loadgen.load.summary import Limits
from tests.fogwire.region import Served, address_of, new_region, write_config
from tests.loadgen.regions import halls_in
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually_async


async def summary_of(config, addresses, settle_s=60, **shape):
    (region,) = read_config(config).values()
    target = Target(region=region, addresses=addresses, settle_s=settle_s)
    schedule = make_schedule(region, TrafficShape(**shape))
    return (await run_once(target, schedule, Limits(), asyncio.Event(), lambda *_: None)).summary


@pytest.mark.parametrize("transports", ["mqtt", "kafka", "mqtt+kafka"])
async def test_the_run_agrees_with_the_service_and_leaves_no_lease(transports, request, tmp_path):
    addresses = {each: address_of(request, each) for each in transports.split("+")}
    async with Served(tmp_path, *addresses.values()) as region:
        summary = await summary_of(region.config, addresses, rates_per_s=(200,), duration_s=1)
        assert (summary.failures, summary.unheard_by_node, region.leases) == ([], 0, {})
        assert region.totals.decisions == {"granted": summary.granted, **summary.reasons}
        assert region.totals.revenue.earned_in[""] == pytest.approx(summary.revenue)
        assert summary.granted >= 3


async def test_requests_name_their_zones_and_services(mosquitto, tmp_path):
    served, addresses = Served(tmp_path, mosquitto.url), {"mqtt": mosquitto.url}
    halls_in(tmp_path, name=served.name)
    async with served as region:
        shape = {"rates_per_s": (100,), "duration_s": 1, "mean_hold_s": 0.01}
        drawn = await summary_of(region.config, addresses, **shape)
        assert (drawn.failures, drawn.deadline_misses, region.leases) == ([], 0, {})
        heard = region.state.plan_inputs.learner.report()
        assert (*heard["zones"], *heard["services"]) == ("hall-a", "hall-b", "control", "vision")
        unknown = await summary_of(region.config, addresses, services=("welding",), **shape)
        assert (unknown.failures, unknown.reasons) == ([], {"no_match": unknown.sent})
        assert any("--service" in note for note in unknown.notes)


async def test_held_leases_are_renewed(mosquitto, tmp_path):
    async with Served(tmp_path, mosquitto.url, settings='lease_ttl = "2s"') as region:
        shape = {"rates_per_s": (50,), "duration_s": 3, "mean_hold_s": 1e6}
        await summary_of(region.config, {"mqtt": mosquitto.url}, **shape)
        assert region.totals.ended == {"released": 3}
        assert region.totals.hold_s > 3 * 2


async def test_nothing_is_lost_when_the_mqtt_server_is_killed(private, tmp_path):
    server = private(Mosquitto())
    async with Served(tmp_path, server.url) as region:
        running = asyncio.create_task(
            summary_of(region.config, {"mqtt": server.url}, rates_per_s=(200,), duration_s=2)
        )
        await eventually_async(lambda: region.totals.decisions.total() > 50)
        server.kill()
        await asyncio.to_thread(server.start)
        summary = await running
        assert (summary.failures, summary.reconnects, region.leases) == ([], 1, {})
        assert summary.sent == region.totals.decisions.total()


async def test_a_region_that_nothing_serves_fails_before_the_run(mosquitto, tmp_path):
    config = write_config(tmp_path, new_region())
    with pytest.raises(RunFailedError, match="no answer from region"):
        await summary_of(config, {"mqtt": mosquitto.url}, 0.1, rates_per_s=(1,), duration_s=600)
