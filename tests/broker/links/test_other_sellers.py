"""Links of two journals to one region. Looks are counted, so a test need not pause between them."""

import asyncio
import contextlib
import dataclasses

import pytest

from broker.links.connector import region_link_to
from broker.links.other_sellers import OtherSellerError, SellerWatch
from broker.links.region_link import RegionLinkOptions
from fogwire.errors import LinkError
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.servers import MqttServer
from tests.fogwire.transport.test_links import send, take
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually_async


@pytest.fixture(autouse=True)
def _two_quiet_looks(monkeypatch):
    monkeypatch.setattr("broker.links.other_sellers.LOOK_EVERY_S", 10)


class Seller:
    def __init__(self, server, region, journal, copy=""):
        self.server, self.requests = server, Address(region, "requests", "g")
        self.options = RegionLinkOptions(
            subscriptions=[Address(region, each, ANY) for each in ("requests", "status")],
            destinations=[Address(region, "decisions")],
            session=f"{region[:20]}-{journal}",
            sellers=SellerWatch(journal, copy),
        )

    @contextlib.asynccontextmanager
    async def selling(self):
        async with region_link_to(self.server, self.options) as link:
            self.options = dataclasses.replace(self.options, positions=link.first_positions)
            yield link

    async def is_refused(self):
        try:
            async with self.selling():
                return False
        except OtherSellerError:
            return True

    async def hears_next(self, link, payload):
        await send(self.server, [(self.requests, payload)])
        return [delivery.payload for delivery in await take(link, 1)] == [payload]


@pytest.mark.parametrize(
    ("journal", "named"), [("new", "with the journal 'old'"), ("old", "another copy")]
)
async def test_a_newcomer_is_refused_and_takes_nothing(server, region, journal, named):
    old, new = Seller(server, region, "old"), Seller(server, region, journal, copy="restored")
    async with old.selling() as link:
        with pytest.raises(OtherSellerError, match=named):
            async with new.selling():
                pass
        assert await old.hears_next(link, b"still ours")


async def test_a_seller_keeps_its_region_through_a_restart_and_not_for_ever(server, region):
    old, new = Seller(server, region, "old"), Seller(server, region, "new")
    async with old.selling():
        assert await new.is_refused()
    assert await new.is_refused()
    async with old.selling():
        assert await new.is_refused()
    assert [await new.is_refused() for _ in range(3)] == [True, True, False]


async def test_a_migrated_journal_gets_what_waited(server, region):
    old, moved = Seller(server, region, "one", "file"), Seller(server, region, "one", "database")
    async with old.selling():
        moved.options = dataclasses.replace(moved.options, positions=old.options.positions)
    await send(server, [(old.requests, b"waiting")])
    async with moved.selling() as link:
        assert [delivery.payload for delivery in await take(link, 1)] == [b"waiting"]


async def test_what_another_journal_has_answered_is_not_read_again(server, region):
    old, new = Seller(server, region, "old"), Seller(server, region, "new")
    assert not await old.is_refused()
    async with new.selling() as link:
        assert await new.hears_next(link, b"sold")
    async with old.selling() as link:
        assert await old.hears_next(link, b"unsold")


@pytest.mark.parametrize("client_id", [None, "site"])
async def test_of_several_that_start_together_one_sells(server, region, client_id):
    if client_id and server.transport == "mqtt":
        server = dataclasses.replace(server, client_id=client_id)
    selling, refused = [], set()

    async def run(journal):
        seller = Seller(server, region, journal)
        if client_id:
            seller.options = dataclasses.replace(seller.options, session=region)
        while journal not in refused:
            try:
                async with seller.selling() as link:
                    selling.append(journal)
                    await link.receive()
            except OtherSellerError:
                refused.add(journal)
            except LinkError:
                await asyncio.sleep(1)

    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(run(journal)) for journal in "abc"[: 2 if client_id else 3]]
        await eventually_async(lambda: selling and len(refused) >= len(tasks) - 1, timeout_s=90)
        for task in tasks:
            task.cancel()
    assert len(selling) == 1
    assert selling[0] not in refused


async def test_where_nothing_is_retained_a_seller_answers_and_a_silent_one_gives_way(private):
    server = MqttServer.from_url(private(Mosquitto(settings="retain_available false")).url, {})
    old, new = Seller(server, "plant", "old"), Seller(server, "plant", "new")
    async with old.selling() as slow:
        assert await new.is_refused()
        slow._session.pause_reading()
        slow._post_notice = lambda: None
        while await new.is_refused():
            pass
        async with new.selling() as link:
            assert await new.hears_next(link, b"sold once")
            slow._session.resume_reading()
            with pytest.raises(OtherSellerError, match="with the journal 'new'"):
                await slow.receive()


async def test_a_seller_that_has_stood_still_reads_nothing_more(server, region, monkeypatch):
    seller = Seller(server, region, "old")
    async with seller.selling() as link:
        monkeypatch.setattr("broker.links.other_sellers.SILENCE_S", 0)
        await send(server, [(seller.requests, b"perhaps sold by another")])
        with pytest.raises(LinkError, match="has stood still"):
            await link.receive()
