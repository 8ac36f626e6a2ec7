import asyncio
import random

from broker.pipeline.inbox import MAX_WAITING, Arrived, CaughtUp, Inbox, Opened
from fogwire.protocol.topics import Address
from fogwire.transport.link import Delivery


def deliveries(count, payload=b"x"):
    return [Delivery(Address("r", "requests", "g"), payload, False, n, 0.0) for n in range(count)]


def test_only_the_excess_is_shed_and_every_batch_still_decides():
    inbox, taken = Inbox(), []
    inbox.put_deliveries(None, deliveries(MAX_WAITING + 9_000))
    while batch := inbox.take():
        assert not all(arrived.shed for arrived in batch)
        taken += [(d.receipt, arrived.shed) for arrived in batch for d in arrived.deliveries]
    assert [receipt for receipt, _ in taken] == list(range(MAX_WAITING + 9_000))
    assert not any(shed for _, shed in taken[-MAX_WAITING:])
    assert sum(shed for _, shed in taken) == 8_000


def test_reading_stops_at_a_count_or_a_size():
    for many in (deliveries(2 * MAX_WAITING), deliveries(1024, b"x" * 65_536)):
        inbox = Inbox()
        inbox.put_deliveries(None, many[1:])
        assert not inbox.full
        inbox.put_deliveries(None, many[:1])
        assert inbox.full


def mixed(channels):
    sizes = {"requests": 70, "status": 700}
    return [
        Delivery(Address("r", channel, "n"), b"x" * sizes[channel], False, number, 0.0)
        for number, channel in enumerate(channels)
    ]


def decided_in(batch):
    return [each for item in batch if isinstance(item, Arrived) for each in item.deliveries]


def test_a_request_goes_ahead_of_a_burst_of_announcements_but_not_of_a_new_link():
    inbox, sent = Inbox(), mixed(["status"] * 500 + ["requests"] * 2)
    inbox.put_deliveries(None, sent[:400])
    inbox.put(CaughtUp(None, 0.0))
    inbox.put_deliveries(None, sent[400:-1])
    inbox.put(Opened(None))
    inbox.put_deliveries(None, sent[-1:])
    first = decided_in(inbox.take())
    assert len(first) < 50
    assert first == [*sent[: len(first) - 1], sent[-2]]


def test_each_channel_keeps_its_order_and_nothing_is_acknowledged_early_or_out_of_turn():
    dice, inbox = random.Random(1), Inbox()
    sent = mixed(dice.choices(["status", "requests"], k=5000))
    inbox.put_deliveries(None, sent)
    decided, acknowledged = [], []
    while batch := inbox.take():
        if dice.random() < 0.3:
            at = dice.randrange(len(batch))
            inbox.put_back([batch[at].split(dice.randrange(1, 9)), *batch[at + 1 :]])
            del batch[at + 1 :]
        decided += decided_in(batch)
        acknowledged += [each for item in batch for each in item.to_acknowledge]
        assert set(acknowledged) <= set(decided)
    assert acknowledged == sent != decided
    for channel in ("status", "requests"):
        own = [[d for d in each if d.address.channel == channel] for each in (sent, decided)]
        assert own[0] == own[1]
    assert inbox.waiting == 0


async def test_heartbeats_that_were_left_to_gather_are_taken_though_no_more_come():
    inbox = Inbox()
    for heartbeat in mixed(["status"] * 3):
        waiting = asyncio.create_task(inbox.wait(3600))
        await asyncio.sleep(0)
        inbox.put_deliveries(None, [heartbeat])
        await waiting
        assert decided_in(inbox.take()) == [heartbeat]
