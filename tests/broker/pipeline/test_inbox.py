from broker.pipeline.clock import Clock
from broker.pipeline.inbox import MAX_WAITING, Arrived, Inbox
from broker.pipeline.intake import Intake
from fogwire.link import Delivery
from fogwire.mqtt.link import MqttLink
from fogwire.topics import Address
from tests.broker.allocator.harness import Harness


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


def test_the_clock_runs_on_when_the_wall_steps_back_and_rejoins_it():
    elapsed, offset = 0.0, 1000.0
    clock = Clock(lambda: elapsed + offset, lambda: elapsed)
    elapsed, offset = 10.0, 900.0
    assert (clock.now(), clock.lead_s) == (1009.5, 99.5)
    elapsed = 5000.0
    assert (clock.now(), clock.lead_s) == (5900.0, 0.0)


def test_a_batch_ends_once_its_answers_are_long():
    harness = Harness()
    lists = [Delivery(Address("r", "requests", "g"), b'{"type":"list"}', False, 1, 0.0)] * 500
    intake, arrived = Intake(harness.allocator, harness.now), Arrived(MqttLink, lists)
    rest = intake.decide(arrived)
    assert (intake.full, len(arrived.deliveries), len(rest)) == (True, 50, 450)
