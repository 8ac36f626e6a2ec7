"""Installations under prefixes of their own, and a prefix that changes."""

import asyncio
import json

import pytest

from fogwire import Gateway, Node
from fogwire.protocol.topics import Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.reconnecting_link import server_at
from tests.broker.service.raw_client import ledger
from tests.fogwire.transport.test_links import send, take
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually, eventually_async

SITE = "acme/site-1/fog"


@pytest.mark.soak
async def test_two_installations_share_a_server_over_websockets(
    serve, config, private, region, tmp_path
):
    url, path = private(Mosquitto(websockets=True)).websocket_url, config()
    other = serve(path, mqtt=url, state=tmp_path / "other.db", wait=False)
    ours = serve(path, mqtt=url, args=["--topic-prefix", SITE])
    other.wait_ready()
    server = server_at(url, SITE)
    async with (
        Node(server, region, "near") as node,
        Gateway(server, region, "g") as gateway,
        gateway.lease(deadline_ms=0.01) as lease,
    ):
        await eventually_async(lambda: lease.lease_id in node.leases)
    assert ours.metric("fogbroker_decisions_total", outcome="granted") == 1
    assert other.metric("fogbroker_commands_total") == 0


async def test_an_unsent_answer_follows_a_change_of_prefix(serve, config, private, region):
    mosquitto = private(Mosquitto())
    # At one message a second, the answers are recorded long before they can all leave.
    service = serve(config(), mqtt=mosquitto.url, env={"FOGBROKER_MQTT_MAX_RATE": "1"})
    requests = [json.dumps({"request_id": str(n), "deadline_ms": 0.01}).encode() for n in range(40)]
    await send(server_at(mosquitto.url), [(Address(region, "requests", "g"), r) for r in requests])
    await eventually_async(lambda: service.metric("fogbroker_commands_total") == len(requests))
    service.kill()

    listening = LinkOptions(subscriptions=[Address(region, "decisions", "g")])
    async with link_to(server_at(mosquitto.url, SITE), listening) as gateway:
        variables = {"FOGBROKER_TOPIC_PREFIX": SITE}
        await asyncio.to_thread(serve, service.config, mqtt=mosquitto.url, env=variables)
        while json.loads((await take(gateway, 1))[-1].payload)["request_id"] != "39":
            pass


@pytest.mark.soak
def test_on_kafka_a_change_waits_until_the_old_requests_are_read(serve, config, kafka, region):
    def ask(prefix, request_id):
        request = json.dumps({"request_id": request_id, "deadline_ms": 0.01}).encode()
        server = server_at(f"kafka://{kafka.address}", prefix)
        asyncio.run(send(server, [(Address(region, "requests", "g"), request)]))

    old = serve(config(), kafka=kafka.address)
    assert old.stop() == 0
    ask("fog", "waiting")
    new = serve(old.config, kafka=kafka.address, args=["--topic-prefix", SITE], wait=False)
    assert new.wait() == 1
    assert f"fog.{region}.requests holds 1 unread record" in new.log()

    old.start()
    eventually(lambda: old.metric("fogbroker_commands_total") == 1)
    assert old.stop() == 0
    new.start()
    ask(SITE, "moved")
    eventually(lambda: new.metric("fogbroker_commands_total") == 1)
    assert new.stop() == 0
    ask("fog", "another installation's")
    ask(SITE, "meanwhile")
    new.start()
    eventually(lambda: new.metric("fogbroker_commands_total") == 1)
    assert [row["request_id"] for row in ledger(new)] == ["waiting", "moved", "meanwhile"]
