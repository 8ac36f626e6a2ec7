"""A plan's record, which is compressed once a later plan has taken its place."""

import zlib
from base64 import b64decode, b64encode

import msgspec

from broker.allocator.records import Setup

_PACKED = "zlib "


def pack(body: str) -> str:
    """The shorter of the two forms."""
    if body.startswith(_PACKED):
        return body
    return min(body, _PACKED + b64encode(zlib.compress(body.encode())).decode(), key=len)


def read_setup(body: str) -> Setup:
    if body.startswith(_PACKED):
        body = zlib.decompress(b64decode(body.removeprefix(_PACKED))).decode()
    return msgspec.json.decode(body, type=Setup)
