"""Between bytes and messages. Whatever the bytes, a decoder gives a message or names the fault."""

import codecs
import re
from itertools import accumulate
from typing import Any, Generic, TypeVar, get_args

import msgspec
from msgspec.json import Decoder

from fogwire.messages import (
    Decision,
    Draining,
    Error,
    Message,
    NodeOrder,
    NodeStatus,
    Request,
    RequestId,
    Up,
)

MAX_MESSAGE_BYTES = 64 * 1024
MAX_DEPTH = 32

_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_NOT_FINITE = re.compile(rb"NaN|Infinity")

_Kind = TypeVar("_Kind")

encode = msgspec.json.Encoder().encode


class _Envelope(msgspec.Struct):
    type: str | None = None


class _Identified(msgspec.Struct):
    request_id: RequestId | None = None


_read_envelope = Decoder(_Envelope).decode
_read_identified = Decoder(_Identified).decode


class _Reader(Generic[_Kind]):
    """Reads the messages of one channel."""

    def __init__(self, union: Any, default_type: str | None = None) -> None:
        self._decoders = {kind.__struct_config__.tag: Decoder(kind) for kind in get_args(union)}
        self._default_type = default_type

    def strictly(self, payload: bytes) -> _Kind | Error:
        """Read what a client sent. A fault comes back as the `error` to answer with."""
        if len(payload) > MAX_MESSAGE_BYTES:
            return Error(
                code="too_large",
                message=f"the message is {len(payload):,} bytes; the limit is 65,536 (64 KiB)",
            )
        if not payload.isascii():
            payload = payload.removeprefix(codecs.BOM_UTF8)
            try:
                # msgspec does not check the bytes of fields that it skips.
                payload.decode()
            except UnicodeDecodeError as error:
                return _invalid(f"the message is not UTF-8 (byte {error.start})")
        if payload.count(b"{") + payload.count(b"[") > MAX_DEPTH and _too_deep(payload):
            return _invalid(f"the message is nested more than {MAX_DEPTH} deep")
        try:
            return self._read(payload)
        except msgspec.ValidationError as error:
            return _invalid(str(error), _request_id(payload))
        except msgspec.DecodeError as error:
            return _invalid(_why_not_json(payload, error))

    def leniently(self, payload: bytes) -> _Kind | None:
        """Read what the broker sent. A later broker may send new types, which give None."""
        try:
            return self._read(payload)
        except (ValueError, RecursionError, msgspec.DecodeError):
            return None

    def _read(self, payload: bytes) -> _Kind:
        stated = _read_envelope(payload).type
        decoder = self._decoders.get(self._default_type if stated is None else stated)
        if decoder is None:
            fault = "`type` is missing" if stated is None else f"unknown `type` {stated[:40]!r}"
            raise msgspec.ValidationError(f"{fault}; expected one of {', '.join(self._decoders)}")
        message: _Kind = decoder.decode(payload)
        return message


def _invalid(cause: str, request_id: str | None = None) -> Error:
    return Error(request_id=request_id, code="invalid_message", message=cause[:300])


def _too_deep(payload: bytes) -> bool:
    brackets = _STRING.sub(b"", payload).translate(None, _NOT_BRACKETS)
    depths = accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
    return any(depth > MAX_DEPTH for depth in depths)


def _request_id(payload: bytes) -> str | None:
    try:
        return _read_identified(payload).request_id
    except msgspec.DecodeError:
        return None


def _why_not_json(payload: bytes, error: msgspec.DecodeError) -> str:
    if not payload.strip():
        return "the message is empty"
    if _NOT_FINITE.search(_STRING.sub(b"", payload)):
        return "the message is not JSON: NaN and Infinity are not JSON numbers"
    return f"the message is not JSON: {error}"


def type_of(message: Message) -> str:
    """The message's `type` on the wire."""
    return str(message.__struct_config__.tag)


decode_request = _Reader[Request](Request, default_type="allocate").strictly
decode_status = _Reader[NodeStatus](NodeStatus).strictly
decode_decision = _Reader[Decision](Decision).leniently
decode_order = _Reader[NodeOrder](NodeOrder).leniently


def decode_heartbeat(payload: bytes) -> NodeStatus | Error:
    """As `decode_status`, but whatever is in `rtt_ms` and `vmis` is passed over."""
    status = decode_status(payload)
    if isinstance(status, Up | Draining):
        return type(status)(connection=status.connection)
    if isinstance(status, Error) and re.search(r"at `\$\.(rtt_ms|vmis)", status.message):
        return (
            Up()
            if _read_envelope(payload.removeprefix(codecs.BOM_UTF8)).type == "up"
            else Draining()
        )
    return status
