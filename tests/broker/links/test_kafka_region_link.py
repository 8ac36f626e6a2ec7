import asyncio
import gc
from signal import SIGKILL, SIGSTOP

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import NewTopic
from aiokafka.errors import GroupCoordinatorNotAvailableError

from broker.links.connector import region_link_to
from broker.links.region_link import RegionLinkOptions
from fogwire.errors import LinkError
from fogwire.protocol.topics import Address
from fogwire.transport.servers import KafkaServer
from tests.fogwire.transport.test_kafka_link import kcat
from tests.fogwire.transport.test_links import take
from tests.servers.waiting import eventually_async


def listen(address, subscription, **options):
    options = RegionLinkOptions(
        subscriptions=[subscription], session=subscription.region, **options
    )
    return region_link_to(KafkaServer.from_address(address, {}), options)


async def test_lag_tools_see_what_is_acknowledged(kafka, admin, requests):
    async def committed():
        try:
            offsets = await admin.list_consumer_group_offsets(requests.region)
        except GroupCoordinatorNotAvailableError:
            return False
        return offsets.get(TopicPartition(requests.kafka_topic, 0), [None])[0] == 3

    async with listen(kafka.address, requests) as link:
        kcat(kafka, requests, b"g:1\ng:2\ng:3\n")
        await take(link, 3)
        await eventually_async(committed)


async def test_a_position_past_the_end_does_not_replay_the_topic(kafka, requests):
    async with listen(kafka.address, requests):
        kcat(kafka, requests, b"g:decided long ago\n")
    positions = {requests.kafka_topic: 1000}
    async with listen(kafka.address, requests, positions=positions) as link:
        kcat(kafka, requests, b"g:new\n")
        assert [d.payload for d in await take(link, 1)] == [b"new"]


async def test_salvage_passes_over_an_aborted_transaction(kafka, requests):
    options = {"bootstrap_servers": kafka.address, "transactional_id": requests.region}
    async with listen(kafka.address, requests), AIOKafkaProducer(**options) as producer:
        await producer.begin_transaction()
        await producer.send_and_wait(requests.kafka_topic, b"aborted", b"g")
        kcat(kafka, requests, b"g:bad header\n", "-H", b"\xff=1")
        await producer.abort_transaction()
        async with producer.transaction():
            await producer.send_and_wait(requests.kafka_topic, b"committed", b"g")
    positions = {requests.kafka_topic: 0}
    async with listen(kafka.address, requests, positions=positions) as link:
        assert [d.payload for d in await take(link, 2)] == [b"bad header", b"committed"]


@pytest.mark.parametrize(
    ("channel", "setting", "value"),
    [("decisions", "max.message.bytes", "100"), ("cloud", "cleanup.policy", "compact")],
)
async def test_a_topic_that_takes_nothing_is_trouble_until_it_does(
    kafka, admin, requests, channel, setting, value
):
    to = Address(requests.region, channel, "g" if channel == "decisions" else "")
    await admin.create_topics([NewTopic(to.kafka_topic, 1, 1, topic_configs={setting: value})])
    async with listen(kafka.address, to) as link:
        link.publish([(to, b"x" * 300)])
        trouble = await eventually_async(lambda: link.trouble)
        assert (trouble.kind, link.confirmed) == ("cannot_answer", 0)
        assert setting in trouble.cause
        kafka.configure_topic(to.kafka_topic, {})
        assert [d.payload for d in await take(link, 1)] == [b"x" * 300]
        await eventually_async(lambda: link.trouble is None)


async def test_a_key_that_names_no_one_is_explained_once(kafka, requests, caplog):
    async with listen(kafka.address, requests) as link:
        kcat(kafka, requests, b':1\n"g":2\n\0\0\0\0\1g:3\n"h":4\n', "-Z")
        await take(link, 4)
    said = [r.getMessage() for r in caplog.records if "string serializer" in r.getMessage()]
    assert len(said) == 3
    for fault in ("has no key", "in JSON quotes", "not plain text"):
        assert any(fault in line and requests.kafka_topic in line for line in said)


@pytest.mark.parametrize("turns", [0, 1, 2, 3, 5, 8])
async def test_closing_at_any_moment_leaves_no_task_and_logs_no_traceback(
    kafka, requests, caplog, turns
):
    before = asyncio.all_tasks()
    async with listen(kafka.address, requests) as link:
        link.publish([(Address(requests.region, "requests", "g"), b"x")] * 10)
        if turns % 2:
            await take(link, 1)
        for _ in range(turns):
            await asyncio.sleep(0)
    await eventually_async(lambda: asyncio.all_tasks() <= before, timeout_s=5)
    del link
    gc.collect()
    assert [r.getMessage() for r in caplog.records if r.exc_info or r.name == "asyncio"] == []


@pytest.mark.soak
@pytest.mark.parametrize("fault", [SIGSTOP, SIGKILL], ids=["frozen", "killed"])
async def test_closing_while_kafka_is_away_leaves_no_task_and_logs_no_traceback(
    kafka, requests, caplog, fault
):
    before, message = asyncio.all_tasks(), (Address(requests.region, "requests", "g"), b"x")
    try:
        async with listen(kafka.address, requests) as link:
            link.publish([message])
            await take(link, 1)
            kafka.signal(fault)
            link.publish([message])
            with pytest.raises(LinkError):
                await link.drain()
        await eventually_async(lambda: asyncio.all_tasks() <= before, timeout_s=5)
    finally:
        kafka.kill()
        kafka.start()
    del link
    gc.collect()
    assert [r.getMessage() for r in caplog.records if r.exc_info or r.name == "asyncio"] == []
