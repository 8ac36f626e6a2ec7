"""Each setting for a managed service, against a server that enforces the limit behind it."""

import asyncio

import pytest

from fogwire import Gateway, Node
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.protocol.topics import Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.servers import MqttServer
from tests.fogwire.region import GRANTED_MS, Served
from tests.fogwire.transport.test_links import take
from tests.servers.aedes import Aedes
from tests.servers.waiting import eventually_async

ADDRESS = Address("plant", "decisions", "g")
LISTENING = LinkOptions(subscriptions=[ADDRESS], will=(Address("plant", "status", "n"), b"down"))


def settings(aedes, **variables):
    return MqttServer.from_url(aedes.url, {f"FOGBROKER_{k}": str(v) for k, v in variables.items()})


async def exchange(server, count=1):
    payloads = [b"%d" % number for number in range(count)]
    async with link_to(server, LISTENING) as link:
        link.publish([(ADDRESS, payload) for payload in payloads])
        assert sorted(d.payload for d in await take(link, count)) == sorted(payloads)


@pytest.mark.parametrize(
    ("limit", "variables", "count", "named"),
    [
        ({"client_ids": "^robot-7$"}, {"MQTT_CLIENT_ID": "robot-7"}, 1, "MQTT_CLIENT_ID"),
        ({"keepalive_s": 30}, {"MQTT_KEEPALIVE_S": 30}, 1, "refused the connection"),
        ({"will": False}, {"MQTT_WILL": "false"}, 1, "FOGBROKER_MQTT_WILL=false"),
        ({"in_flight": 16}, {"MQTT_MAX_IN_FLIGHT": 16}, 200, "closed the connection"),
        ({"rate": 100}, {"MQTT_MAX_RATE": 45}, 105, "closed the connection"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
async def test_a_limit_needs_its_setting(private, limit, variables, count, named):
    aedes = private(Aedes(**limit))
    await exchange(settings(aedes, **variables), count)
    assert aedes.broken_limits() == []
    with pytest.raises(LinkError, match=named):
        await exchange(settings(aedes), count)


async def test_a_port_that_serves_several_protocols_needs_alpn(private, authority):
    aedes = private(Aedes(tls=authority, alpn="x-amzn-mqtt-ca"))
    await exchange(settings(aedes, MQTT_CA_FILE=authority.ca_file, MQTT_ALPN="x-amzn-mqtt-ca"))
    with pytest.raises(LinkError, match="FOGBROKER_MQTT_ALPN"):
        await exchange(settings(aedes, MQTT_CA_FILE=authority.ca_file))


async def test_eight_levels_leave_five_for_the_prefix(private):
    aedes = private(Aedes(levels=8))
    await exchange(settings(aedes, TOPIC_PREFIX="a/b/c/d/e"))
    with pytest.raises(LinkRefusedError, match="length and levels"):
        await exchange(settings(aedes, TOPIC_PREFIX="a/b/c/d/e/f"))


async def test_a_message_over_the_stated_size_is_never_sent(private):
    aedes, refused = private(Aedes(message_bytes=2048)), []
    async with link_to(settings(aedes, MQTT_MAX_MESSAGE_BYTES=2048), LISTENING) as link:
        link.on_refusal = lambda message, cause: refused.append((len(message[1]), cause))
        link.publish([(ADDRESS, b"x" * size) for size in (2049, 2048, 2049)])
        await link.drain()
        assert [len(d.payload) for d in await take(link, 1)] == [2048]
    assert refused == [(2049, "FOGBROKER_MQTT_MAX_MESSAGE_BYTES is 2048")] * 2
    assert aedes.broken_limits() == []


@pytest.mark.soak
async def test_a_region_serves_within_all_the_limits_at_once(private, authority, tmp_path):
    limits = {"client_ids": "^site", "keepalive_s": 30, "will": False, "levels": 8}
    limits |= {"in_flight": 16, "rate": 100, "message_bytes": 128_000, "alpn": "mqtt"}
    aedes = private(Aedes(tls=authority, **limits))
    variables = {"CA_FILE": authority.ca_file, "ALPN": "mqtt", "KEEPALIVE_S": 30, "WILL": "no"}
    variables |= {"MAX_IN_FLIGHT": 16, "MAX_RATE": 60, "CLIENT_ID": "site-*"}
    server = settings(
        aedes, TOPIC_PREFIX="a/b/c/d/e", **{f"MQTT_{k}": v for k, v in variables.items()}
    )
    async with (
        Served(tmp_path, server) as region,
        Node(server, region.name, "edge-1") as node,
        Gateway(server, region.name, "g", timeout_s=60) as gateway,
    ):
        for _ in range(3):
            assert all(await asyncio.gather(*(gateway.quote(GRANTED_MS) for _ in range(20))))
        async with gateway.lease(GRANTED_MS) as lease:
            await eventually_async(lambda: lease.lease_id in node.leases)
    assert aedes.broken_limits() == []
