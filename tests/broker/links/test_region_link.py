"""The contract of a region's link, over real Mosquitto and real Kafka."""

import asyncio

from broker.links.connector import region_link_to
from broker.links.region_link import RegionLinkOptions
from fogwire.protocol.topics import Address
from tests.fogwire.transport.test_links import send, take


async def test_a_successor_gets_what_was_not_acknowledged(server, region):
    address = Address(region, "requests", "g")
    async with region_link_to(
        server, RegionLinkOptions(subscriptions=[address], session=region)
    ) as link:
        await send(server, [(address, b"done"), (address, b"held")])
        done, _ = await take(link, 2, acknowledge=False)
        link.acknowledge([done])
    await send(server, [(address, b"meanwhile")])
    positions = {address.kafka_topic: done.receipt + 1}
    options = RegionLinkOptions(subscriptions=[address], session=region, positions=positions)
    async with region_link_to(server, options) as link:
        assert [d.payload for d in await take(link, 2)] == [b"held", b"meanwhile"]


async def test_catching_up_reads_the_whole_backlog(server, region):
    address = Address(region, "requests", "g")
    async with region_link_to(
        server, RegionLinkOptions(subscriptions=[address], session=region)
    ) as link:
        positions = link.first_positions
    await send(server, [(address, b"x")] * 20_000)
    taken = []

    async def keep_taking(link):
        while True:
            taken.extend(await take(link, 1))

    options = RegionLinkOptions(subscriptions=[address], session=region, positions=positions)
    async with region_link_to(server, options) as link, asyncio.TaskGroup() as tasks:
        taking = tasks.create_task(keep_taking(link))
        await link.catch_up()
        assert len(taken) == 20_000
        taking.cancel()
