import asyncio
import json
import os
from signal import SIGKILL

import pytest
from structlog.testing import capture_logs

from broker.monitoring.http import http_server
from fogwire import Gateway, Node
from fogwire.operators.cordons import set_cordon
from fogwire.operators.operator_link import OperatorLink
from tests.fogcli.in_process import fogbroker
from tests.fogcli.shell import started
from tests.fogwire.agent.site import RUN, VMI, site_at
from tests.fogwire.region import GRANTED_MS, FakeBroker, Served, address_of
from tests.servers.machine import free_port
from tests.servers.waiting import eventually_async


async def run(*words):
    # The service shares this process, and its log would pass for the command's output.
    with capture_logs():
        return await asyncio.to_thread(fogbroker, *words)


@pytest.fixture
async def region(mosquitto, tmp_path):
    async with (
        Served(tmp_path, mosquitto.url, settings="open_fleet = true") as served,
        http_server(served.service, "127.0.0.1", 0) as served.http,
        Gateway(mosquitto.url, served.name, "robot", timeout_s=60) as served.gateway,
    ):
        served.flags = ("--mqtt", mosquitto.url, "--http", served.http, "--timeout", "60")
        yield served


async def test_nodes_lists_states_delays_leases_and_refusals(mosquitto, region):
    vmis = {"a": {"processing_ms": 4, "address": "http://new:1"}, "b": 9}
    async with (
        Node(mosquitto.url, region.name, "new", rtt_ms=1, vmis=vmis),
        FakeBroker(mosquitto.url) as other,
    ):
        other.name = region.name
        other.say("status", "odd", type="up", vmis={"a": {"processing_ms": -1}})
        await eventually_async(lambda: "new" in region.state.inventory.fleet)
        await eventually_async(lambda: region.state.refusals)
        await region.gateway.allocate(GRANTED_MS)
        await run("drain", "edge-2", *region.flags)
        listed, by_vmi = [await run("nodes", "--http", region.http, *m) for m in ([], ["--vmis"])]
    rows = [" ".join(line.split()[1:]) for line in listed.out.splitlines()]
    assert rows[1:3] == [
        "edge-1 up 1 1 0 0.3 to 0.5 not yet",
        "edge-2 up, cordoned 0 0 1 0.7 not yet",
    ]
    assert rows[3].startswith("new up 2 0 0 5 to 10 ")
    assert rows[3].endswith("s ago")
    assert rows[4].startswith("the announcement of odd was refused: Expected `float` >= 0")
    assert "new a free http://new:1 5 5.25" in " ".join(by_vmi.out.split())


async def test_nodes_lists_zones_services_reservations_and_faults(mosquitto, tmp_path):
    vmis = {
        "a": {"processing_ms": {"vision": 40, "control": 2}},
        "b": {"processing_ms": {"control": 3}, "reserved_for": ["safety-*"]},
        "c": 1,
    }
    announced = {"rtt_ms": {"hall-a": 2, "hall-b": 30}, "vmis": vmis, "faults": {"c": "hot\x1b[2J"}}
    (tmp_path / "agent.log").touch()
    async with (
        site_at(mosquitto.url, tmp_path, learns=True) as site,
        http_server(site.region.service, "127.0.0.1", 0) as http,
        Node(mosquitto.url, site.region.name, "new", **announced),
    ):
        await eventually_async(lambda: "new" in site.region.state.inventory.fleet)
        listed, by_vmi = [await run("nodes", "--http", http, *more) for more in ([], ["--vmis"])]
    assert "new up hall-a 2, hall-b 30 control, vision 2 0 1" in " ".join(listed.out.split())
    assert "VMI c of new has a fault: hot" in listed.out
    assert "\x1b" not in listed.out
    assert "new a free - control 2, vision 40 -" in " ".join(by_vmi.out.split())
    assert "new b free - control 3 safety-*" in " ".join(by_vmi.out.split())


@pytest.mark.parametrize("transport", ["mqtt", "kafka"])
async def test_a_deadline_ends_the_leases_and_undrain_sells_again(transport, request, tmp_path):
    address = address_of(request, transport)
    async with (
        Served(tmp_path, address) as region,
        Gateway(address, region.name, "robot", timeout_s=60) as gateway,
        gateway.lease(GRANTED_MS) as lease,
    ):
        flags = ("edge-1", "--region", region.name, f"--{transport}", address, "--timeout", "60")
        assert (await run("drain", *flags)).out == "edge-1 is cordoned, and holds 1 lease\n"
        assert (await gateway.quote(GRANTED_MS)).node == "edge-2"
        drained = (await run("drain", *flags, "--deadline", "0.1", "--json")).json()
        assert (drained["leases"], drained["ended"]) == (0, 1)
        assert await lease.wait_revoked() == "node_released"
        assert (await run("undrain", *flags)).status == 0
        assert (await gateway.quote(GRANTED_MS)).node == "edge-1"


@pytest.mark.parametrize("lifted", [False, True])
async def test_a_wait_shows_progress_until_the_node_is_empty(mosquitto, region, lifted):
    first, second = [await region.gateway.allocate(GRANTED_MS) for _ in range(2)]
    with started("drain", "edge-1", "--wait", "--json", *region.flags) as process:
        assert "waiting for 2 leases" in await asyncio.to_thread(process.stderr.readline)
        await region.gateway.release(first.lease_id)
        assert "1 lease: 'robot' on b" in await asyncio.to_thread(process.stderr.readline)
        if lifted:
            async with OperatorLink(mosquitto.url, region.name, "edge-1", 60) as operator:
                await set_cordon(operator, False)
        else:
            await region.gateway.release(second.lease_id)
        output, errors = await asyncio.to_thread(process.communicate)
    if lifted:
        assert (process.returncode, "lifted the cordon" in errors) == (1, True)
    else:
        assert (process.returncode, json.loads(output)["ended"]) == (0, 0)


async def test_a_drain_returns_only_once_the_workers_have_gone(mosquitto, tmp_path):
    async with site_at(mosquitto.url, tmp_path) as site:
        await site.start(f"{RUN}\n{VMI}".replace("grace_s = 0.3", "grace_s = 600"))
        grant = await site.gateway.allocate(GRANTED_MS, task="stubborn")
        worker = await site.worker()
        flags = ("--region", site.region.name, "--mqtt", mosquitto.url, "--timeout", "60")
        with started("drain", "new", "--deadline", "0", *flags) as process:
            assert "waiting for its workers" in await asyncio.to_thread(process.stderr.readline)
            assert (await site.tells("revoked", grant))["cause"] == "evicted"
            assert process.poll() is None
            os.killpg(worker["pids"][0], SIGKILL)
            output, _ = await asyncio.to_thread(process.communicate)
    assert (process.returncode, "empty: 1 lease ended" in output) == (0, True)


async def test_a_node_that_cannot_be_found_is_named(mosquitto, region):
    unknown = await run("drain", "edge-9", *region.flags)
    assert (unknown.status, "no region has a node 'edge-9'" in unknown.err) == (2, True)
    silent = await run("drain", "edge-9", *region.flags, "--region", region.name, "--timeout", 0.2)
    assert (silent.status, "no answer for node edge-9" in silent.err) == (1, True)
    alone = await run("drain", "edge-1", *region.flags, "--http", f"127.0.0.1:{free_port()}")
    assert (alone.status, "give the node's --region" in alone.err) == (2, True)
