import asyncio
import contextlib
import socket
import ssl
from types import SimpleNamespace

import pytest
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from broker.links.connector import region_link_to
from broker.links.region_link import RegionLinkOptions
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.servers import MqttServer
from tests.fogwire.transport.relay import Relay
from tests.fogwire.transport.test_links import send, take
from tests.fogwire.transport.test_mqtt_link import ADDRESS, round_trip
from tests.servers.certificates import Authority
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually_async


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


@contextlib.asynccontextmanager
async def strict_front(mosquitto, host="127.0.0.1", **options):
    """A server that holds its clients to RFC 6455, and pings them all the time."""
    seen = SimpleNamespace(pongs=0, hosts=[])

    async def carry(websocket):
        seen.hosts.append(websocket.request.headers["Host"])
        reader, writer = await asyncio.open_connection(mosquitto.host, mosquitto.port)

        async def answer():
            while data := await reader.read(70_000):
                await websocket.send([data[:1], b"", data[1:]])

        async def ping():
            while True:
                await (await websocket.ping())
                seen.pongs += 1

        tasks = [asyncio.create_task(work()) for work in (answer, ping)]
        with contextlib.closing(writer), contextlib.suppress(ConnectionClosed):
            async for data in websocket:
                writer.write(data)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async with serve(carry, host, 0, subprotocols=["mqtt"], **options) as front:
        seen.port = front.sockets[0].getsockname()[1]
        yield seen


@pytest.mark.parametrize("secure", [False, True])
async def test_short_writes_between_pings_lose_nothing(private, authority, secure):
    own, tls = authority.issue("front"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(own.cert_file, own.key_file)
    variables = {"FOGBROKER_MQTT_CA_FILE": str(authority.ca_file)} if secure else {}
    payloads = [*(b"%d" % number for number in range(3_000)), b"x" * 200_000, b"last"]
    async with (
        strict_front(private(Mosquitto()), ssl=tls if secure else None) as front,
        Relay(front.port, slow=True) as relay,
    ):
        server = MqttServer.from_url(f"ws{'s' * secure}://127.0.0.1:{relay.port}", variables)
        async with link_to(server, LinkOptions(subscriptions=[ADDRESS])) as link:
            with socket.socket(fileno=socket.dup(link._session._paho.socket().fileno())) as same:
                same.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
            link.publish([(ADDRESS, payload) for payload in payloads])
            assert [d.payload for d in await take(link, len(payloads))] == payloads
            pongs = front.pongs
            await eventually_async(lambda: front.pongs > pongs + 1)
            assert link.failure is None


async def test_an_ipv6_host_is_sent_in_brackets(private):
    async with strict_front(private(Mosquitto()), "::1") as front:
        assert await round_trip(f"ws://[::1]:{front.port}")
    assert front.hosts == [f"[::1]:{front.port}"]
