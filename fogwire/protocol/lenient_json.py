"""JSON as common serializers and microcontrollers write it, put into the protocol's own form.

Only a message that the codec cannot read as it stands comes here.
"""

import re
from collections.abc import Collection
from functools import cache

import msgspec
from msgspec import Raw, Struct, ValidationError

from fogwire.messages import AnnouncedVmi

STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)

_SCHEMA_FRAME = re.compile(rb"\0.{4}(?=\s*\{)", re.DOTALL)
_NUMBER_IN_QUOTES = re.compile(rb'"\s*(-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d+)?)\s*"')
_WHOLE_NUMBER = re.compile(rb"(-?\d+)(?:\.0+)?")
_REQUEST_ID = re.compile(
    rb'"request[_-]?id"\s*:\s*(?:("(?:[^"\\]|\\.){1,768}")|(-?\d{1,128})(?:\.0+)?\s*[,}])', re.I
)
_FLAGS = {b"1": b"true", b'"true"': b"true", b"0": b"false", b'"false"': b"false"}
_MOST_SEARCHED = 1024 * 1024

_read_members = msgspec.json.Decoder(dict[str, Raw]).decode


def unframed(payload: bytes) -> bytes:
    """Without a Schema Registry's five bytes before it, or a C string's NUL and what follows."""
    if frame := _SCHEMA_FRAME.match(payload):
        payload = payload[frame.end() :]
    text, _, _ = payload.partition(b"\0")
    return text if text.rstrip().endswith(b"}") else payload


def members_of(payload: bytes | Raw, names: tuple[str, ...]) -> dict[str, Raw]:
    """The object's members that spell one of `names`, in any case, with tidy values."""
    spellings = _spellings(names)
    members: dict[str, Raw] = {}
    keys: dict[str, str] = {}
    for key, written in _read_members(payload).items():
        name = spellings.get(_folded(key))
        if name is None or (value := _tidy(name, bytes(written))) is None:
            continue
        if name in members and msgspec.json.decode(members[name]) != msgspec.json.decode(value):
            raise ValidationError(f"`{keys[name][:40]}` and `{key[:40]}` disagree")
        members[name], keys[name] = Raw(value), key
    return members


def rewritten(payload: bytes | Raw, kind: type[Struct], leave_out: Collection[str] = ()) -> bytes:
    names = tuple(name for name in kind.__struct_fields__ if name not in leave_out)
    return msgspec.json.encode(members_of(payload, names))


def request_id_in(payload: bytes) -> str | None:
    """A message's own id, if it can be told, even where the message is not JSON."""
    for _, found in zip(range(4), _REQUEST_ID.finditer(payload, 0, _MOST_SEARCHED), strict=False):
        before = STRING.sub(b"", payload[: found.start()])
        if before.count(b"{") - before.count(b"}") == 1 and before.lstrip().startswith(b"{"):
            try:
                request_id = msgspec.json.decode(found[1] or b'"%b"' % found[2], type=str)
            except (ValueError, msgspec.DecodeError):
                return None
            return request_id if len(request_id) <= 128 else None
    return None


@cache
def _spellings(names: tuple[str, ...]) -> dict[str, str]:
    return {_folded(name): name for name in names}


def _folded(key: str) -> str:
    return key.replace("_", "").replace("-", "").lower()


def _tidy(name: str, value: bytes) -> bytes | None:
    """None stands for a value that serializers write for a field that was never set."""
    if value == b"null" or (value == b'""' and name not in ("task", "max_price")):
        return None
    if name.endswith("_ms") and value.startswith(b"{"):
        delays = {key: _tidy("delay_ms", bytes(each)) for key, each in _read_members(value).items()}
        return msgspec.json.encode({key: Raw(each) for key, each in delays.items() if each})
    if name in ("avoid", "reserved_for") and value.startswith(b'"'):
        return b"[%b]" % value
    if name in ("again", "explain", "reports_ready", "has_workers"):
        return _FLAGS.get(value.lower(), value)
    if name.endswith(("_ms", "_s")) or name == "max_price":
        number = _NUMBER_IN_QUOTES.fullmatch(value)
        return number[1] if number else value
    if name.endswith("_id") or name in ("connection", "zone", "service"):
        number = _WHOLE_NUMBER.fullmatch(value)
        return b'"%b"' % number[1] if number else value
    if name in ("type", "prefer", "cause"):
        return value.lower()
    if name == "valid_until":
        if value.startswith(b'"9999-'):
            return b'"9999-01-01T00:00:00Z"'
        return None if value.startswith(b'"0001-01-01') else value
    if name == "vmis" and value.startswith(b"{"):
        vmis = _read_members(value)
        return msgspec.json.encode({vmi: _tidy_vmi(each) for vmi, each in vmis.items()})
    return value


def _tidy_vmi(vmi: Raw) -> Raw:
    return Raw(rewritten(vmi, AnnouncedVmi)) if bytes(vmi).startswith(b"{") else vmi
