import asyncio
import contextlib
import json
import sys

import pytest

from fogwire import Gateway, Node, SettingsError
from fogwire.operators.tap import tap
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
        await eventually_async(
            lambda: sum(each["type"] == "up" for each in fake.heard[before:]) >= 5
        )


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


@pytest.mark.soak
async def test_after_a_restart_of_kafka_a_node_holds_the_live_leases(kafka, tmp_path):
    address = f"kafka://{kafka.address}"
    async with (
        Served(tmp_path, address) as region,
        Node(address, region.name, "edge-1") as node,
        Gateway(address, region.name, "robot", timeout_s=120) as gateway,
    ):
        old = await gateway.allocate(GRANTED_MS)
        await eventually_async(lambda: node.leases)
        kafka.kill()
        await asyncio.to_thread(kafka.start)
        new = await gateway.allocate(GRANTED_MS)
        await gateway.release(old.lease_id)
        await eventually_async(lambda: list(node.leases) == [new.lease_id], timeout_s=90)


@pytest.mark.parametrize("transport", ["mqtt", "kafka"])
async def test_what_a_node_announces_is_sold_with_its_address(transport, request, tmp_path):
    address = address_of(request, transport)
    vmis = {"fast": {"processing_ms": 0.01, "address": "http://new:1"}, "slow": 5}
    async with (
        Served(tmp_path, address, settings="open_fleet = true") as region,
        Node(address, region.name, "new", rtt_ms=0.01, vmis=vmis) as node,
        Gateway(address, region.name, "robot", timeout_s=60) as gateway,
    ):
        await eventually_async(lambda: "new" in region.state.inventory.fleet)
        granted = await gateway.allocate(GRANTED_MS)
        assert (granted.node, granted.vmi, granted.address) == ("new", "fast", "http://new:1")
        node.announce(rtt_ms=1)
        measured_ms = region.state.plan_inputs.fleet.measured_ms
        await eventually_async(lambda: measured_ms("new") == {"fast": 1.01, "slow": 6})


@pytest.mark.parametrize(
    ("announcement", "cause"),
    [
        ({"rtt_ms": float("nan")}, "rtt_ms"),
        ({"vmis": {"a": -1}}, "VMI 'a'.*processing_ms"),
        ({"vmis": {"a": {"processing_ms": 1, "adress": "x"}}}, "adress"),
        ({"rtt_ms": {"hall a": 1}}, "rtt_ms: 'hall a' cannot name a zone"),
        ({"vmis": {"a": {"processing_ms": {}}}}, "VMI 'a': a table must have from 1"),
        ({"vmis": {"a": {"processing_ms": 1, "reserved_for": [""]}}}, "reserved_for"),
        ({"faults": {"a": 7}}, "faults: Expected"),
        ({"vmis": {"a\n": 1}}, "cannot name a VMI"),
        ({"vmis": dict.fromkeys(map(str, range(3000)), 1)}, "the limit is 65,536"),
    ],
)
def test_an_announcement_that_the_broker_would_refuse_raises(announcement, cause):
    with pytest.raises(SettingsError, match=cause):
        Node("mqtt://127.0.0.1:1", "plant", "edge-1", **announcement)


async def test_ready_is_said_again_after_a_sync_until_the_lease_ends(mosquitto):
    lease = {"lease_id": "x", "vmi": "a", "gateway": "g", "request_id": "1", "deadline_ms": 1}
    async with (
        FakeBroker(mosquitto.url) as fake,
        Node(mosquitto.url, fake.name, "edge-1", heartbeat_s=0.05, reports_ready=True) as node,
    ):
        up = await fake.next("up")
        assert (up["heartbeat_s"], up["reports_ready"]) == (0.05, True)
        fake.say("nodes", "edge-1", type="sync", seq=1, leases=[lease])
        await node.wait_synced()
        await fake.next("up")
        node.ready("x")
        await fake.next("ready")
        fake.say("nodes", "edge-1", type="sync", seq=2, leases=[lease])
        assert await fake.next("ready") == {"type": "ready", "lease_id": "x"}
        fake.say("nodes", "edge-1", type="sync", seq=3, leases=[])
        await eventually_async(lambda: not node.leases)
        # The first of these may have left before the lease ended.
        node.drain()
        await fake.next("draining")
        before = len(fake.heard)
        await eventually_async(lambda: len(fake.heard) > before + 5)
        assert "ready" not in [each["type"] for each in fake.heard[before:]]


async def test_a_release_carries_its_cause_and_a_detail_that_fits(mosquitto):
    async with FakeBroker(mosquitto.url) as fake, Node(mosquitto.url, fake.name, "edge-1") as node:
        with pytest.raises(SettingsError, match="finished, failed, evicted"):
            node.release("x", "crashed")
        node.release("x", "failed", "\udcff" + "é" * 300)
        release = await fake.next("release")
    assert (release["cause"], release["detail"]) == ("failed", "?" + "é" * 199)


async def test_a_node_knows_of_its_cordon(mosquitto, region):
    async with (
        FakeBroker(mosquitto.url) as operator,
        Node(mosquitto.url, region.name, "edge-1") as node,
    ):
        operator.name = region.name
        await node.wait_synced()
        assert not node.cordoned
        operator.say("status", "edge-1", type="cordon")
        await eventually_async(lambda: node.cordoned)
        operator.say("status", "edge-1", type="uncordon")
        await eventually_async(lambda: not node.cordoned)


class Relay:
    """Passes connections on to a server, and can lose the client's side of one alone."""

    def __init__(self, host, port):
        self._server = host, port
        self.sides = []

    async def __aenter__(self):
        self._listener = await asyncio.start_server(self._pass_on, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._listener.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._listener.close()
        for pair in self.sides:
            for side in pair:
                side.close()

    async def _pass_on(self, from_client, to_client):
        async def copy(reader, writer):
            with contextlib.suppress(OSError):
                while data := await reader.read(65536):
                    writer.write(data)

        from_server, to_server = await asyncio.open_connection(*self._server)
        self.sides.append((to_client, to_server))
        await asyncio.gather(copy(from_client, to_server), copy(from_server, to_client))


async def test_the_will_of_a_replaced_connection_does_no_harm(mosquitto, region):
    said = []

    def types():
        return [json.loads(each.payload)["type"] for each in said]

    async with (
        Relay(mosquitto.host, mosquitto.port) as relay,
        tap(mosquitto.url, region.name, ["status"], said.extend),
        Node(relay.url, region.name, "edge-1", heartbeat_s=600, vmis={"a": 1}) as node,
    ):
        await node.wait_synced()
        to_client, to_server = relay.sides[0]
        to_client.close()
        await eventually_async(lambda: types().count("sync") == 2)
        ups = [json.loads(each.payload) for each in said if b'"up"' in each.payload]
        assert [up["vmis"] for up in ups] == [{"a": {"processing_ms": 1}}] * 2
        to_server.close()
        await eventually_async(lambda: "down" in types())
        # The broker answers this after it has read the will.
        async with Gateway(mosquitto.url, region.name, "robot", timeout_s=60) as gateway:
            assert (await gateway.quote(GRANTED_MS)).node == "edge-1"
        assert region.state.nodes["edge-1"].state == "up"
