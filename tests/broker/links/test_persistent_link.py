"""A region's MQTT link, on servers that refuse, deny, freeze and flood."""

import asyncio
from signal import SIGCONT, SIGHUP, SIGSTOP

import pytest

from broker.links.connector import region_link_to
from broker.links.region_link import RegionLinkOptions
from fogwire.errors import LinkError
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.servers import MqttServer
from tests.fogwire.transport.test_links import send, take
from tests.fogwire.transport.test_managed_limits import exchange, settings
from tests.servers.aedes import Aedes
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually_async

REQUEST, ANSWER = Address("plant", "requests", "g"), Address("plant", "decisions", "g")
REGION = RegionLinkOptions(subscriptions=[Address("plant", "requests", ANY)], session="region")
GATEWAY = LinkOptions(subscriptions=[ANSWER])


@pytest.fixture(autouse=True)
def _short_seconds(monkeypatch):
    monkeypatch.setattr("broker.links.mqtt.persistent_link._TICK_S", 0.1)
    monkeypatch.setattr("broker.links.mqtt.persistent_link._REDELIVERY_S", 0)


@pytest.fixture
def _patient(monkeypatch):
    """A busy machine can hold a server up for nine of those short seconds."""
    monkeypatch.setattr("broker.links.mqtt.persistent_link._LOST_AFTER", 300)
    monkeypatch.setattr("broker.links.mqtt.startup_checks._ECHO_S", 30)


def address_of(server, **settings):
    return MqttServer.from_url(server.url, {}, **settings)


@pytest.mark.usefixtures("_patient")
async def test_a_message_that_is_too_large_holds_up_nothing_else(private):
    server, refused = address_of(private(Mosquitto(settings="max_packet_size 20000"))), []
    small = [b"%d" % number for number in range(300)]
    payloads = [*small[:100], b"x" * 30_000, *small[100:200], b"x" * 31_000, *small[200:]]
    async with link_to(server, GATEWAY) as gateway, region_link_to(server, REGION) as link:
        link.on_refusal = lambda message, _: refused.append(len(message[1]))
        link.publish([(ANSWER, payload) for payload in payloads])
        await link.drain()
        heard = []
        while small[-1] not in heard:
            heard += [d.payload for d in await take(gateway, 1)]
        assert (list(dict.fromkeys(heard)), refused) == (small, [30_000, 31_000])


@pytest.mark.usefixtures("_patient")
async def test_one_denied_topic_is_given_up_and_all_denied_is_trouble(private):
    aedes, refused = private(Aedes(denied="denied")), []
    server, barred = address_of(aedes), Address("plant", "decisions", "barred")
    async with link_to(server, GATEWAY) as gateway, region_link_to(server, REGION) as link:
        link.on_refusal = lambda message, _: refused.append(message[0])
        aedes.deny("/barred$")
        link.publish([(barred, b"lost")])
        await link.drain()
        aedes.deny("/decisions/")
        link.publish([(ANSWER, b"kept")])
        await eventually_async(
            lambda: link.trouble and "fog/plant/decisions/+" in link.trouble.cause
        )
        assert link.trouble.kind == "cannot_answer"
        aedes.deny(None)
        assert [d.payload for d in await take(gateway, 1)] == [b"kept"]
        await eventually_async(lambda: link.trouble is None)
        assert refused == [barred]


@pytest.mark.usefixtures("_patient")
async def test_losing_the_right_to_read_is_trouble_until_it_is_back(private):
    mosquitto = private(Mosquitto(acl="topic readwrite fog/#\n"))
    async with region_link_to(address_of(mosquitto), REGION) as link:
        await link.catch_up()
        (mosquitto.directory / "acl").write_text("topic write fog/#\n")
        mosquitto.signal(SIGHUP)
        trouble = await eventually_async(lambda: link.trouble)
        assert (trouble.kind, "read fog/plant/requests/+" in trouble.cause) == ("cannot_hear", True)
        (mosquitto.directory / "acl").write_text("topic readwrite fog/#\n")
        mosquitto.signal(SIGHUP)
        await eventually_async(lambda: link.trouble is None)


@pytest.mark.usefixtures("_patient")
async def test_it_serves_without_the_right_to_write_marks(private, caplog):
    aedes = private(Aedes(denied="denied"))
    aedes.deny("/requests/fogbroker$")
    async with region_link_to(address_of(aedes), REGION) as link:
        await link.catch_up()
        await send(address_of(aedes), [(REQUEST, b"heard")])
        assert [d.payload for d in await take(link, 1)] == [b"heard"]
        assert (link.trouble, set(aedes.broken_limits())) == (None, {"denied"})
    assert "does not hear itself on fog/plant/requests/fogbroker" in caplog.text


async def test_a_frozen_server_is_lost_whatever_the_keep_alive(private, monkeypatch):
    mosquitto = private(Mosquitto())
    monkeypatch.setattr("broker.links.mqtt.persistent_link._LOST_AFTER", 20)
    server = MqttServer.from_url(mosquitto.url, {"FOGBROKER_MQTT_KEEPALIVE_S": "600"})
    async with region_link_to(server, REGION) as link:
        mosquitto.signal(SIGSTOP)
        with pytest.raises(LinkError, match="has said nothing"):
            await link.receive()
        mosquitto.signal(SIGCONT)


@pytest.mark.usefixtures("_patient")
@pytest.mark.parametrize("keep_alives", [0, pytest.param(2, marks=pytest.mark.soak)])
async def test_a_backlog_is_read_only_to_the_bound_and_the_link_outlasts_the_pause(
    private, monkeypatch, keep_alives
):
    monkeypatch.setattr("fogwire.transport.link._MAX_UNREAD_BYTES", 1_000_000)
    mosquitto = private(Mosquitto())
    server = MqttServer.from_url(mosquitto.url, {"FOGBROKER_MQTT_KEEPALIVE_S": "5"})
    async with region_link_to(server, REGION):
        pass
    await send(server, [(REQUEST, b"x" * 60_000)] * 200)
    async with region_link_to(server, REGION) as link:
        await eventually_async(lambda: link._session.paused)
        pings = link._session.pings
        await eventually_async(lambda: link._session.pings >= pings + keep_alives or link.failure)
        first = await take(link, 1)
        assert len(first) < 20
        assert len(first) + len(await take(link, 200 - len(first))) == 200


@pytest.mark.usefixtures("_patient")
async def test_what_a_session_hears_under_an_earlier_prefix_is_passed_over(private):
    mosquitto = private(Mosquitto())
    old, new = address_of(mosquitto), address_of(mosquitto, topic_prefix="fog/site/1")
    async with region_link_to(old, REGION):
        pass
    async with region_link_to(new, REGION) as link:
        await send(old, [(REQUEST, b"another installation's")])
        await send(new, [(REQUEST, b"ours")])
        assert [(d.address, d.payload) for d in await take(link, 1)] == [(REQUEST, b"ours")]


@pytest.mark.usefixtures("_patient")
async def test_catching_up_works_through_a_small_window(private):
    server = MqttServer.from_url(private(Mosquitto(tuned=False)).url, {})
    options = RegionLinkOptions(subscriptions=[REQUEST], session="small-window")
    async with region_link_to(server, options):
        pass
    await send(server, [(REQUEST, b"x")] * 200)
    async with region_link_to(server, options) as link:
        taking = asyncio.create_task(take(link, 200))
        await link.catch_up()
        assert taking.done()


@pytest.mark.usefixtures("_patient")
async def test_it_hears_confirmations_past_a_backlog_that_it_has_not_read(private):
    server = MqttServer.from_url(private(Mosquitto()).url, {})
    async with region_link_to(
        server, RegionLinkOptions(subscriptions=[REQUEST], session="flooded")
    ) as link:
        await send(server, [(REQUEST, b"x" * 100)] * 12_000)
        link.publish([(ANSWER, b"answer")])
        async with asyncio.timeout(5):
            await link.drain()
        assert link.confirmed == 1
        assert len(await take(link, 12_000)) == 12_000


@pytest.mark.usefixtures("_patient")
async def test_each_connection_of_a_region_begins_with_the_client_id(private):
    aedes = private(Aedes(client_ids="^site-1-"))
    options = RegionLinkOptions(
        subscriptions=[Address("plant", "requests", ANY)], session="site-1-plant"
    )
    server = settings(aedes, MQTT_CLIENT_ID="site-1-*")
    async with region_link_to(server, options) as link, link_to(server, LinkOptions()) as other:
        await link.catch_up()
        await exchange(server)
        assert (other.failure, aedes.broken_limits()) == (None, [])


@pytest.mark.usefixtures("_patient")
async def test_catching_up_waits_for_a_replay_that_new_messages_overtake(private):
    """As AWS IoT Core replays a session: ten messages a second, beside what is new."""
    server = address_of(private(Mosquitto()))
    async with region_link_to(server, REGION):
        pass
    await send(server, [(REQUEST, b"%d" % number) for number in range(10)])
    link, kept, taken = region_link_to(server, REGION), [], []
    hear, replayed = link._on_read, asyncio.Event()

    def hold_the_backlog_back(messages, confirmed):
        while messages and not replayed.is_set():
            kept.append(messages.pop(0))
            if link._markers.link.encode() in kept[-1][1] and b"selling" in kept[-1][1]:
                replayed.set()
        hear(messages, confirmed)

    async def replay():
        await replayed.wait()
        for message in kept:
            await asyncio.sleep(0.1)
            hear([message], [])

    async def keep_taking():
        while True:
            taken.extend(await take(link, 1))

    link._on_read = hold_the_backlog_back
    async with link, asyncio.TaskGroup() as group:
        group.create_task(replay())
        taking = group.create_task(keep_taking())
        await link.catch_up()
        assert len(taken) == 10
        taking.cancel()
