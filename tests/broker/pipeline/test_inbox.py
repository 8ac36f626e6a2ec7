from broker.pipeline.inbox import MAX_WAITING, Inbox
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
