"""Between bytes and messages. Whatever the bytes, a decoder gives a message or names the fault."""

import codecs
import re
from collections.abc import Collection
from itertools import accumulate
from typing import Any, Generic, TypeVar, get_args

import msgspec
from msgspec.json import Decoder
from msgspec.structs import replace

from fogwire.messages import Allocate, Decision, Error, NodeOrder, NodeStatus, Request
from fogwire.protocol import lenient_json
from fogwire.protocol.lenient_json import STRING

MAX_MESSAGE_BYTES = 64 * 1024
MAX_DEPTH = 32

_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_NOT_FINITE = re.compile(rb"[:,\[]\s*[-+]?(?:nan|inf|1\.#)", re.IGNORECASE)
_NAME_PATTERN = re.compile(r"`str` matching regex \S+")
_NAME_RULE = "a name of 1 to 64 letters, digits, '_' or '-'"

_Kind = TypeVar("_Kind")

encode = msgspec.json.Encoder().encode


class _Envelope(msgspec.Struct):
    type: str | None = None


_read_envelope = Decoder(_Envelope).decode


class _Reader(Generic[_Kind]):
    """Reads the messages of one channel."""

    def __init__(self, union: Any, default_type: str | None = None) -> None:
        self._decoders = {kind.__struct_config__.tag: Decoder(kind) for kind in get_args(union)}
        self._default_type = default_type

    def strictly(self, payload: bytes, leave_out: Collection[str] = ()) -> _Kind | Error:
        """Read what a client sent. A fault comes back as the `error` to answer with."""
        if len(payload) > MAX_MESSAGE_BYTES:
            cause = f"the message is {len(payload):,} bytes; the limit is 65,536 (64 KiB)"
            return _error(lenient_json.unframed(payload), cause, "too_large")
        if 0 in payload:
            payload = lenient_json.unframed(payload)
        if not payload.isascii():
            payload = payload.removeprefix(codecs.BOM_UTF8)
            try:
                # msgspec does not check the bytes of fields that it skips.
                payload.decode()
            except UnicodeDecodeError as error:
                return _error(payload, f"the message is not UTF-8 (byte {error.start})")
        if payload.count(b"{") + payload.count(b"[") > MAX_DEPTH and _too_deep(payload):
            return _error(payload, f"the message is nested more than {MAX_DEPTH} deep")
        try:
            try:
                return self._read(payload)
            except msgspec.ValidationError:
                return self._read_dialect(payload, leave_out)
        except msgspec.ValidationError as error:
            return _error(payload, _NAME_PATTERN.sub(_NAME_RULE, str(error)))
        except msgspec.DecodeError as error:
            return _error(payload, _why_not_json(payload, error))

    def leniently(self, payload: bytes) -> _Kind | None:
        """Read what the broker sent. A later broker may send new types, which give None."""
        try:
            return self._read(payload)
        except (ValueError, RecursionError, msgspec.DecodeError):
            return None

    def _read(self, payload: bytes) -> _Kind:
        message: _Kind = self._decoder(_read_envelope(payload).type).decode(payload)
        return message

    def _read_dialect(self, payload: bytes, leave_out: Collection[str]) -> _Kind:
        decoder = self._decoder(_read_envelope(lenient_json.rewritten(payload, _Envelope)).type)
        kind: Any = decoder.type
        message: _Kind = decoder.decode(lenient_json.rewritten(payload, kind, leave_out))
        return message

    def _decoder(self, stated: str | None) -> "Decoder[Any]":
        decoder = self._decoders.get(self._default_type if stated is None else stated)
        if decoder is None:
            fault = "`type` is missing" if stated is None else f"unknown `type` {stated[:40]!r}"
            raise msgspec.ValidationError(f"{fault}; expected one of {', '.join(self._decoders)}")
        return decoder


def _error(payload: bytes, cause: str, code: str = "invalid_message") -> Error:
    return Error(request_id=lenient_json.request_id_in(payload), code=code, message=cause[:300])


def _too_deep(payload: bytes) -> bool:
    brackets = STRING.sub(b"", payload).translate(None, _NOT_BRACKETS)
    depths = accumulate(1 if bracket in b"[{" else -1 for bracket in brackets)
    return any(depth > MAX_DEPTH for depth in depths)


def _why_not_json(payload: bytes, error: msgspec.DecodeError) -> str:
    if not payload.strip(b"\0 \t\r\n"):
        return "the message is empty"
    if payload.startswith((b'{\0"\0', b'\0{\0"')):
        return "the message is UTF-16, and must be UTF-8"
    if _NOT_FINITE.search(STRING.sub(b"", payload)):
        return "the message is not JSON: NaN and Infinity are not JSON numbers"
    return f"the message is not JSON: {error}"


_read_request = _Reader[Request](Request, default_type="allocate").strictly
decode_status = _Reader[NodeStatus](NodeStatus).strictly
decode_decision = _Reader[Decision](Decision).leniently
decode_order = _Reader[NodeOrder](NodeOrder).leniently


def decode_request(payload: bytes) -> Request | Error:
    request = _read_request(payload)
    # Go and .NET write a time that was never set as the first day of the year 1.
    if type(request) is Allocate and request.valid_until and request.valid_until.year == 1:
        return replace(request, valid_until=None)
    return request


def decode_heartbeat(payload: bytes) -> NodeStatus | Error:
    """For a status that `decode_status` refuses: the same, without what it announces."""
    return decode_status(payload, ("rtt_ms", "vmis", "faults", "heartbeat_s"))
