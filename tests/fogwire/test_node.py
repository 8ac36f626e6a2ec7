import asyncio
import sys

import pytest

from fogwire import Gateway, Node
from tests.fogwire.region import GRANTED_MS, FakeBroker, Served, address_of
from tests.servers.machine import CHECKOUT
from tests.servers.mosquitto import Mosquitto
from tests.servers.running import Process
from tests.servers.waiting import eventually_async


@pytest.fixture
async def region(mosquitto, tmp_path):
    async with Served(tmp_path, mosquitto.url) as served:
        yield served


@pytest.fixture
async def gateway(mosquitto, region):
    async with Gateway(mosquitto.url, region.name, "robot", timeout_s=60) as client:
        yield client


async def becomes(region, state):
    await eventually_async(lambda: region.state.nodes["edge-1"].state == state, what=state)


@pytest.mark.parametrize("transport", ["mqtt", "kafka"])
async def test_a_node_is_called_on_assign_and_on_revoke(transport, request, tmp_path):
    address, calls = address_of(request, transport), []

    async def on_assign(holding):
        await asyncio.sleep(0.05)
        calls.append((holding.vmi, holding.gateway, holding.task))

    callbacks = {"on_assign": on_assign, "on_revoke": lambda _, reason: calls.append(reason)}
    async with (
        Served(tmp_path, address) as region,
        Node(address, region.name, "edge-1", **callbacks) as node,
        Gateway(address, region.name, "robot", timeout_s=60) as gateway,
    ):
        await node.wait_synced()
        async with gateway.lease(GRANTED_MS, task={"job": 7}):
            pass
        await eventually_async(lambda: len(calls) == 2)
    assert calls == [("a", "robot", {"job": 7}), "released"]


async def test_a_node_that_starts_late_is_given_its_leases(mosquitto, region, gateway):
    granted = await gateway.allocate(GRANTED_MS)
    async with Node(mosquitto.url, region.name, "edge-1") as node:
        await node.wait_synced()
        assert list(node.leases) == [granted.lease_id]


async def test_a_node_drains_resumes_and_goes_down_on_leaving(mosquitto, region):
    async with Node(mosquitto.url, region.name, "edge-1") as node:
        node.drain()
        await becomes(region, "draining")
        node.resume()
        await becomes(region, "up")
    await becomes(region, "down")


async def test_a_killed_node_is_down_by_its_last_will(mosquitto, region, tmp_path):
    code = f"""if True:
        import asyncio, fogwire
        async def main():
            async with fogwire.Node({mosquitto.url!r}, {region.name!r}, "edge-1") as node:
                node.drain()
                await node.serve_forever()
        asyncio.run(main())"""
    process = Process([sys.executable, "-c", code], tmp_path / "node.log", cwd=CHECKOUT)
    try:
        await becomes(region, "draining")
    finally:
        process.end(9, 30)
    await becomes(region, "down")


async def test_a_lease_that_cannot_be_started_is_released(mosquitto, region, gateway, caplog):
    async with Node(mosquitto.url, region.name, "edge-1", on_assign=lambda _: 1 / 0) as node:
        await node.wait_synced()
        async with gateway.lease(GRANTED_MS) as lease:
            assert await lease.wait_revoked() == "node_released"
    assert "ZeroDivisionError" in caplog.text


async def test_heartbeats_go_on_while_a_callback_is_busy(mosquitto):
    busy = asyncio.Event()

    async def never_finish(_):
        busy.set()
        await asyncio.Future()

    async with (
        FakeBroker(mosquitto.url) as fake,
        Node(mosquitto.url, fake.name, "edge-1", on_assign=never_finish, heartbeat_s=0.02),
    ):
        lease = {"lease_id": "x", "vmi": "a", "gateway": "g", "request_id": "1", "deadline_ms": 1}
        fake.say("nodes", "edge-1", type="sync", seq=1, leases=[lease])
        await busy.wait()
        before = len(fake.heard)
        await eventually_async(lambda: fake.heard[before:].count({"type": "up"}) >= 5)


async def test_a_gap_is_followed_by_a_request_for_a_sync(mosquitto):
    async with (
        FakeBroker(mosquitto.url) as fake,
        Node(mosquitto.url, fake.name, "edge-1", heartbeat_s=600) as node,
    ):
        await fake.next("sync")
        fake.say("nodes", "edge-1", type="sync", seq=1, leases=[])
        await node.wait_synced()
        fake.say("nodes", "edge-1", type="revoke", seq=3, lease_id="x", vmi="a", reason="expired")
        assert await fake.next("sync") == {"type": "sync"}


async def test_after_a_restart_of_the_mqtt_server_a_node_holds_the_live_leases(private, tmp_path):
    server = private(Mosquitto())
    async with (
        Served(tmp_path, server.url) as region,
        Node(server.url, region.name, "edge-1") as node,
        Gateway(server.url, region.name, "robot", timeout_s=60) as gateway,
    ):
        old = await gateway.allocate(GRANTED_MS)
        await eventually_async(lambda: node.leases)
        server.kill()
        await asyncio.to_thread(server.start)
        new = await gateway.allocate(GRANTED_MS)
        await gateway.release(old.lease_id)
        await eventually_async(lambda: list(node.leases) == [new.lease_id])
