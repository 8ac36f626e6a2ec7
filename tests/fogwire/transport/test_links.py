"""The contract of a link, over real Mosquitto and real Kafka."""

import asyncio

import pytest

from fogwire.errors import LinkError
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.servers import KafkaServer, MqttServer
from tests.servers.machine import free_port


async def take(link, count, *, acknowledge=True):
    taken = []
    async with asyncio.timeout(120):
        while len(taken) < count:
            deliveries = await link.receive()
            if acknowledge:
                link.acknowledge(deliveries)
            taken += deliveries
    return taken


async def send(server, messages):
    async with link_to(server, LinkOptions()) as link:
        link.publish(messages)
        await link.drain()
        assert link.confirmed == link.published == len(messages)


async def test_each_channel_carries_its_address_and_bytes(server, region):
    addresses = [
        Address(region, "requests", "aa:bb:cc é"),
        Address(region, "decisions", "gateway"),
        Address(region, "nodes", "edge-1"),
        Address(region, "status", "edge-1"),
        Address(region, "cloud"),
    ]
    messages = [(address, b"\xff\x00" + address.channel.encode()) for address in addresses]
    async with link_to(server, LinkOptions(subscriptions=addresses)) as link:
        await send(server, messages)
        assert {(d.address, d.payload) for d in await take(link, 5)} == set(messages)


async def test_a_named_subscription_hears_no_one_else(server, region):
    mine, theirs = Address(region, "decisions", "me"), Address(region, "decisions", "them")
    async with link_to(server, LinkOptions(subscriptions=[mine])) as link:
        await send(server, [(theirs, b"theirs"), (mine, b"mine")])
        assert [d.payload for d in await take(link, 1)] == [b"mine"]


async def test_a_new_listener_hears_nothing_from_before_it(server, region):
    address = Address(region, "requests", "g")
    await send(server, [(address, b"old")])
    async with link_to(server, LinkOptions(subscriptions=[address])) as link:
        await send(server, [(address, b"new")])
        assert [d.payload for d in await take(link, 1)] == [b"new"]


async def test_order_holds_past_the_wrap_of_packet_ids(server, region):
    address = Address(region, "requests", "g")
    payloads = [b"%d" % number for number in range(70_000)]
    async with link_to(
        server, LinkOptions(subscriptions=[Address(region, "requests", ANY)])
    ) as link:
        taken, _ = await asyncio.gather(
            take(link, len(payloads)), send(server, [(address, p) for p in payloads])
        )
    assert [d.payload for d in taken] == payloads


async def test_a_list_of_thousands_of_leases_arrives_whole(server, region):
    address = Address(region, "nodes", "edge-1")
    large = b"".join(b'{"lease_id":"%032x"},' % number for number in range(50_000))
    async with link_to(server, LinkOptions(subscriptions=[address])) as link:
        await send(server, [(address, b"before"), (address, large), (address, b"after")])
        assert [d.payload for d in await take(link, 3)] == [b"before", large, b"after"]


@pytest.mark.parametrize("read", [MqttServer.from_url, KafkaServer.from_address])
async def test_an_absent_server_is_named(read):
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(LinkError, match=f"cannot reach .*{address}"):
        async with link_to(read(address, {}), LinkOptions()):
            pass
