from datetime import UTC, datetime

import pytest

from fogwire.messages import Allocate, AnnouncedVmi, Down, Quote, Release, Up
from fogwire.protocol import lenient_json
from fogwire.protocol.codec import decode_heartbeat, decode_request, decode_status


def allocate(more=""):
    return b'{"request_id": "r", "deadline_ms": 2%b}' % (more and f", {more}").encode()


def meant(**fields):
    return Allocate(**{"request_id": "r", "deadline_ms": 2} | fields)


@pytest.mark.parametrize(
    ("payload", "message"),
    [
        (allocate('"maxPrice": 0.0001'), meant(max_price=0.0001)),
        (allocate('"MaxPrice": "1e-4", "max_price": 0.0001'), meant(max_price=0.0001)),
        (allocate('"max_price": null, "max-price": 3'), meant(max_price=3)),
        (
            allocate('"Type": "Quote", "maxPrice": 1'),
            Quote(request_id="r", deadline_ms=2, max_price=1),
        ),
        (
            b'{"RequestID": "r", "DeadlineMs": 2, "Task": {"maxPrice": "1"}}',
            meant(task={"maxPrice": "1"}),
        ),
        (allocate() + b"\0", meant()),
        (allocate() + b"\r\n\0what was in the buffer\xff", meant()),
        (b"\0\0\0\1{" + allocate(), meant()),
        (allocate('"type": null, "prefer": ""'), meant()),
        (b'{"request_id": 17, "deadline_ms": "2"}', meant(request_id="17")),
        (b'{"request_id": 17.0, "deadline_ms": 2}', meant(request_id="17")),
        (allocate('"valid_until": "0001-01-01T00:00:00Z"'), meant()),
        (allocate('"validUntil": "0001-01-01T00:00:00"'), meant()),
        (
            allocate('"valid_until": "9999-12-31T23:59:59.9999999+00:00"'),
            meant(valid_until=datetime(9999, 1, 1, tzinfo=UTC)),
        ),
        (b'{"type": "release", "leaseId": "x", "requestId": ""}', Release(lease_id="x")),
    ],
)
def test_a_request_is_read_as_it_was_meant(payload, message):
    assert decode_request(payload) == message


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (allocate('"max_price": 1, "maxPrice": 2'), "`max_price` and `maxPrice` disagree"),
        (allocate('"type": "allocate", "Type": "quote"'), "`type` and `Type` disagree"),
        (allocate('"maxPrice": "cheap"'), "`$.max_price`"),
        (allocate('"ValidUntil": 1700000000'), "`$.valid_until`"),
        (allocate('"task": {"t": nan}'), "NaN and Infinity"),
        (allocate('"task": [-inf]'), "NaN and Infinity"),
        (b'{"task": {"request_id": "inner", "t": inf}, "requestId": "r"}', "NaN and Infinity"),
        (allocate('"task": "cut short by a small buffer"')[:50], "not JSON"),
        (allocate(f'"task": "{"x" * 70_000}"'), "the limit is"),
    ],
)
def test_an_error_has_the_id_and_the_cause(payload, cause):
    error = decode_request(payload)
    assert (error.request_id, cause in error.message) == ("r", True), error


def test_a_node_is_read_in_the_same_way():
    assert decode_status(b'{"Type": "down"}\0') == Down()
    announced = b'{"type": "up", "rttMs": "0.5", "Vmis": {"Big_A": {"ProcessingMs": "1", "x": 1}}}'
    assert decode_status(announced) == Up(rtt_ms=0.5, vmis={"Big_A": AnnouncedVmi(processing_ms=1)})
    assert decode_heartbeat(b'{"type": "up", "vmis": 3, "connection": "c"}') == Up(connection="c")


def test_a_well_formed_message_is_not_rewritten(monkeypatch):
    monkeypatch.delattr(lenient_json, "rewritten")
    assert decode_request(allocate('"task": {"anyKey": 1}')) == meant(task={"anyKey": 1})


def test_the_newer_fields_are_read_as_they_were_meant():
    written = allocate(
        '"Zone": 7, "service": "", "avoid": "edge-1", "explain": 1, "again": "False"'
    )
    assert decode_request(written) == meant(zone="7", avoid=("edge-1",), explain=True)
    status = decode_status(
        b'{"type": "up", "rttMs": {"Hall-A": "2", "b": null}, "heartbeatS": "1"}'
    )
    assert (status.rtt_ms, status.heartbeat_s) == ({"Hall-A": 2}, 1)


@pytest.mark.parametrize("field", ['"zone": "a b"', r'"service": "a\n"', '"avoid": ["a/b"]'])
def test_a_bad_name_is_refused_with_the_rule(field):
    assert "a name of 1 to 64 letters" in decode_request(allocate(field)).message
