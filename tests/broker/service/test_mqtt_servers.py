"""One behaviour on each MQTT server that people have. All but Mosquitto are for `make soak`."""

import asyncio
import time
from signal import SIGSTOP

import pytest

from broker.links.connector import region_link_to
from broker.links.region_link import RegionLinkOptions
from fogwire import Gateway
from fogwire.errors import LinkError
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.servers import MqttServer
from tests.broker.service.raw_client import ledger
from tests.fogwire.transport.test_links import send, take
from tests.servers.aedes import Aedes
from tests.servers.hivemq import HiveMq
from tests.servers.mosquitto import Mosquitto
from tests.servers.nats import Nats
from tests.servers.rabbitmq import RabbitMq
from tests.servers.waiting import eventually

pytestmark = pytest.mark.server

SLOW = [pytest.param(kind, marks=pytest.mark.soak) for kind in (HiveMq, Nats, Aedes, RabbitMq)]


@pytest.fixture(scope="module", params=[Mosquitto, *SLOW], ids=lambda kind: kind.__name__)
def server(request):
    with request.param() as running:
        yield running


async def vanish_as_a_node(url, region, name):
    status = Address(region, "status", name)
    options = LinkOptions(will=(status, b'{"type":"down"}'))
    async with link_to(MqttServer.from_url(url, {}), options) as link:
        link._session.close()


def test_a_grant_is_repeated_and_a_last_will_ends_it(server, serve, config, raw_client, region):
    service = serve(config('node_grace = "200ms"'), mqtt=server.url)
    client = raw_client(server.port)
    grant = client.allocate(request_id="once")
    client.wait_for(f"nodes/{grant['node']}", type="assign", lease_id=grant["lease_id"])
    again = client.allocate(request_id="once")
    assert (again["lease_id"], again["price"]) == (grant["lease_id"], grant["price"])

    asyncio.run(vanish_as_a_node(server.url, region, grant["node"]))
    client.wait_for("decisions/g", type="revoked", reason="node_down")
    assert service.metric("fogbroker_decisions_total", outcome="granted") == 1
    assert service.metric("fogbroker_ignored_messages_total") == 0
    assert "does not hear itself" not in service.log()


def about_to_expire(client, gateway):
    grant = client.allocate(gateway=gateway)
    due = time.monotonic() + 1.7
    eventually(lambda: time.monotonic() > due)
    return grant["lease_id"]


def test_a_renewal_behind_the_backlog_of_a_restart_is_honoured(server, serve, config, raw_client):
    service, client = serve(config('lease_ttl = "2s"'), mqtt=server.url), raw_client(server.port)
    while True:
        lease_id = about_to_expire(client, "g")
        assert service.stop() == 0
        # On a busy machine, the lease may have run out before the service stopped.
        if ledger(service)[-1]["end_reason"] is None:
            break
        service.start()
    for number in range(5_000):
        client.publish("requests/flood", type="quote", request_id=str(number), deadline_ms=1)
    renewal = client.publish("requests/g", type="renew", lease_id=lease_id, request_id="behind")
    renewal.wait_for_publish(60)
    service.start()
    assert client.wait_for("decisions/g", request_id="behind")["type"] == "renewed"
    eventually(lambda: len({m["request_id"] for m in client.heard("decisions/flood")}) == 5_000)
    client.wait_for("decisions/g", lease_id=lease_id, reason="expired")


@pytest.mark.soak
def test_a_renewal_in_flight_at_a_kill_is_honoured(server, serve, config, raw_client):
    service, client = serve(config('lease_ttl = "2s"'), mqtt=server.url), raw_client(server.port)
    lease_id = client.allocate()["lease_id"]
    service.signal(SIGSTOP)
    renewal = client.publish("requests/g", type="renew", lease_id=lease_id, request_id="in flight")
    renewal.wait_for_publish(60)
    service.kill()
    service.start()
    assert client.wait_for("decisions/g", request_id="in flight")["type"] == "renewed"


async def test_catching_up_reads_what_was_kept_and_what_has_queued_since(server, region):
    mqtt, channels = MqttServer.from_url(server.url, {}), ("requests", "status")
    options = RegionLinkOptions(
        subscriptions=[Address(region, each, ANY) for each in channels], session=region
    )
    async with region_link_to(mqtt, options):
        pass
    messages = [(Address(region, channels[n > 900], "g"), b"%d" % n) for n in range(6_000)]
    await send(mqtt, messages)
    taken = set()

    async def keep_taking(link):
        while True:
            deliveries = await take(link, 1, acknowledge=False)
            # As a region does, while it records a batch.
            await asyncio.sleep(0.01)
            taken.update(delivery.payload for delivery in deliveries)
            link.acknowledge(deliveries)

    async def catch_up(link):
        taking = asyncio.create_task(keep_taking(link))
        await link.catch_up()
        taking.cancel()
        return len(taken)

    async with region_link_to(mqtt, options) as link:
        assert await catch_up(link) == 6_000
        await send(mqtt, [(messages[0][0], b"later %d" % n) for n in range(3_000)])
        assert await catch_up(link) == 9_000


@pytest.mark.soak
async def test_a_name_works_or_its_error_names_the_character(server, serve, config, region):
    await asyncio.to_thread(serve, config(), mqtt=server.url)
    async with Gateway(server.url, region, "Aa0_-:") as gateway:
        assert await gateway.quote(0.01)
    for character, name in {".": "a.b", " ": "a b", ">": ">", "*": "a*"}.items():
        try:
            async with Gateway(server.url, region, name, timeout_s=2) as gateway:
                outcome = "quoted" if await gateway.quote(0.01) else "declined"
        except (LinkError, TimeoutError) as error:
            outcome = str(error)
        assert outcome == "quoted" or f"has {character!r}" in outcome
