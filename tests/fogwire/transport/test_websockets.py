import asyncio

import pytest

from broker.links.connector import region_link_to
from broker.links.region_link import RegionLinkOptions
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.transport.servers import MqttServer
from tests.fogwire.transport.test_links import send, take
from tests.fogwire.transport.test_mqtt_link import ADDRESS, round_trip
from tests.servers.certificates import Authority
from tests.servers.mosquitto import Mosquitto


@pytest.mark.parametrize("secure", [False, True])
async def test_a_backlog_of_every_size_arrives_in_order(private, authority, secure):
    mosquitto = private(Mosquitto(websockets=True, tls=authority if secure else None))
    variables = {"FOGBROKER_MQTT_CA_FILE": str(authority.ca_file)} if secure else {}
    server = MqttServer.from_url(mosquitto.websocket_url, variables)
    payloads = [b"x" * size for size in (0, 125, 65_536)]
    payloads += [b"%d" % number for number in range(2_000)]
    async with region_link_to(
        server, RegionLinkOptions(subscriptions=[ADDRESS], session="sockets")
    ) as link:
        await send(server, [(ADDRESS, payload) for payload in payloads])
        assert [d.payload for d in await take(link, len(payloads))] == payloads


async def test_certificates_are_verified(private, authority, tmp_path):
    url = private(Mosquitto(websockets=True, tls=authority)).websocket_url
    with pytest.raises(LinkRefusedError, match="is not trusted"):
        await round_trip(url, CA_FILE=Authority(tmp_path).ca_file)
    other = authority.issue("mosquitto", "elsewhere.invalid")
    url = private(Mosquitto(websockets=True, tls=authority, certificate=other)).websocket_url
    with pytest.raises(LinkRefusedError, match="mismatch"):
        await round_trip(url, CA_FILE=authority.ca_file)


async def test_a_port_with_no_websockets_is_named(private):
    mosquitto = private(Mosquitto())
    with pytest.raises(LinkError, match="whether the port speaks WebSockets"):
        await round_trip(mosquitto.url.replace("mqtt:", "ws:"))


async def test_the_path_is_asked_for_and_its_query_is_never_shown():
    asked = []

    async def refuse(reader, writer):
        asked.append((await reader.readuntil(b"\r\n\r\n")).splitlines()[0])
        writer.write(b"HTTP/1.1 404 Not Found\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as proxy:
        port = proxy.sockets[0].getsockname()[1]
        with pytest.raises(LinkError, match="check the path") as failure:
            await round_trip(f"ws://127.0.0.1:{port}/site 1/mqtt?token=s3cret")
    assert asked == [b"GET /site%201/mqtt?token=s3cret HTTP/1.1"]
    assert "s3cret" not in str(failure.value)
