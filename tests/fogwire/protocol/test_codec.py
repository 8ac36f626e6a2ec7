import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fogwire.messages import Allocate, Declined, Error, Message, Release, Up
from fogwire.protocol.codec import (
    MAX_MESSAGE_BYTES,
    decode_decision,
    decode_request,
    decode_status,
    encode,
)

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=400)


def allocate(**fields):
    return json.dumps({"request_id": "r", "deadline_ms": 5, **fields}).encode()


def test_the_default_type_is_allocate_and_unknown_fields_are_ignored():
    assert decode_request(allocate(colour="red")) == Allocate(request_id="r", deadline_ms=5)


def test_a_byte_order_mark_and_null_options_are_borne():
    payload = b"\xef\xbb\xbf" + allocate(max_price=None, valid_until=None)
    assert decode_request(payload) == Allocate(request_id="r", deadline_ms=5)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "is empty"),
        (b"hello", "not JSON"),
        (b'{"request_id": "r"', "not JSON"),
        (b"[]", "Expected `object`, got `array`"),
        (b"null", "Expected `object`, got `null`"),
        (b'{"request_id": "r"}', "missing required field `deadline_ms`"),
        (allocate(type="buy"), "unknown `type` 'buy'; expected one of allocate, quote"),
        (allocate(type=7), "`$.type`"),
        (allocate(request_id=7.5), "`$.request_id`"),
        (allocate(request_id=""), "missing required field `request_id`"),
        (allocate(request_id="x" * 129), "length <= 128"),
        (allocate(deadline_ms="5 ms"), "got `str` - at `$.deadline_ms`"),
        (allocate(deadline_ms=True), "got `bool`"),
        (allocate(deadline_ms=0), ">= 1e-06"),
        (allocate(deadline_ms=1e10), "<= 1000000000"),
        (allocate(deadline_ms=10**400), "out of range"),
        (allocate(deadline_ms=float("nan")), "NaN and Infinity"),
        (allocate(max_price=-1), "`$.max_price`"),
        (allocate(valid_until="soon"), "`$.valid_until`"),
        (allocate(valid_until="2026-01-01T00:00:00"), "timezone"),
        (allocate(request_id="\ud800"), "not JSON"),
        (allocate(task="\ud800"), "not JSON"),
        (allocate(ignored="?").replace(b"?", b"\xff"), "not UTF-8"),
        (allocate().decode().encode("utf-16"), "not UTF-8"),
        (b"[" * 60_000, "nested more than 32 deep"),
    ],
)
def test_a_bad_request_is_told_its_cause(payload, cause):
    error = decode_request(payload)
    assert (error.code, cause in error.message) == ("invalid_message", True), error


def test_an_error_carries_the_request_id_where_there_is_one():
    assert decode_request(allocate(deadline_ms=-1)).request_id == "r"


@pytest.mark.parametrize(("depth", "kind"), [(31, Allocate), (32, Error)])
def test_the_depth_limit_counts_the_message_itself(depth, kind):
    task = json.loads("[" * depth + "]" * depth)
    assert type(decode_request(allocate(task=task, beside=[[]]))) is kind


def test_brackets_in_text_are_not_nesting():
    assert decode_request(allocate(task='\\"[{' * 100)).task == '\\"[{' * 100


def test_the_size_limit_is_exact():
    payload = allocate().ljust(MAX_MESSAGE_BYTES)
    assert isinstance(decode_request(payload), Allocate)
    assert decode_request(payload + b" ").code == "too_large"


def test_a_status_needs_its_type():
    assert decode_status(b'{"type":"up"}') == Up()
    assert decode_status(b'{"type":"release","lease_id":"x"}') == Release(lease_id="x")
    assert "`type` is missing" in decode_status(b"{}").message


def test_clients_bear_new_types_and_reasons():
    assert decode_decision(b'{"type":"postponed"}') is None
    new_reason = b'{"type":"declined","request_id":"r","reason":"full_moon"}'
    assert decode_decision(new_reason) == Declined(request_id="r", reason="full_moon")


_TEXT = st.text(st.characters(exclude_categories=()), max_size=8)
_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | _TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_TEXT, inner, max_size=3),
    max_leaves=6,
)
_FIELDS = st.fixed_dictionaries(
    {},
    optional={
        "type": st.sampled_from(["allocate", "quote", "release", "cancel", "list", "up"]) | _VALUES,
        "request_id": _TEXT | _VALUES,
        "deadline_ms": st.floats(0, 10) | _VALUES,
        **dict.fromkeys(["lease_id", "task", "max_price", "valid_until"], _VALUES),
    },
).map(lambda fields: json.dumps(fields).encode())


@st.composite
def _damaged(draw):
    payload = draw(_FIELDS)
    at = draw(st.integers(0, len(payload)))
    return payload[:at] + draw(st.binary(max_size=3)) + payload[at + draw(st.integers(0, 2)) :]


@SEEDED
@given(st.binary(max_size=60) | _FIELDS | _damaged())
def test_any_bytes_give_a_message_that_can_be_sent_on(payload):
    for decode in (decode_request, decode_status):
        message = decode(payload)
        assert isinstance(message, Message)
        assert json.loads(encode(message))["type"]
