"""The MQTT 3.1.1 packets that we handle ourselves, chiefly PUBLISH and PUBACK. No I/O."""

import struct
from collections.abc import Iterable
from functools import lru_cache

CONNACK, PUBLISH, PUBACK = 0x20, 0x30, 0x40
KIND = 0xF0
"""The bits of a packet's first byte that give its type."""

_QOS, _QOS_1, _RETAIN = 0x06, 0x02, 0x01
_PUBACK = struct.Struct("!BBH")
_USUAL_LENGTHS = 512
"""Nearly every message is shorter than this."""

Message = tuple[bytes, bytes, int, bool]
"""The topic, the payload, the packet id (0 at QoS 0), and whether it is retained."""


def spell_topic(topic: str) -> bytes:
    encoded = topic.encode()
    return len(encoded).to_bytes(2) + encoded


def publish(spelled_topic: bytes, packet_id: int, payload: bytes, retain: bool = False) -> bytes:
    """A PUBLISH at QoS 1."""
    header = _publish_header(len(spelled_topic) + 2 + len(payload), retain)
    return b"".join((header, spelled_topic, packet_id.to_bytes(2), payload))


@lru_cache(maxsize=_USUAL_LENGTHS)
def _publish_header(length: int, retain: bool) -> bytes:
    header = [PUBLISH | _QOS_1 | retain]
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*header, length])


def pubacks(packet_ids: Iterable[int]) -> bytes:
    return b"".join([_PUBACK.pack(PUBACK, 2, packet_id) for packet_id in packet_ids])


def read_connack(packets: bytes) -> tuple[bool, bool]:
    """Whether these begin with the acceptance of a connection, and whether its session was kept."""
    accepted = len(packets) >= 4 and packets[0] == CONNACK and packets[3] == 0
    return accepted, accepted and bool(packets[2] & 1)


class Splitter:
    """Cuts a stream into packets, wherever its reads end."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []
        self._missing = 0
        """A packet has begun, and is short of at least this many bytes."""

    def feed(self, data: bytes) -> tuple[list[Message], list[int], bytes]:
        """The messages, the ids of the PUBACKs, and the other packets, that are now whole."""
        self._pieces.append(data)
        self._missing -= len(data)
        if self._missing > 0:
            return [], [], b""
        data = b"".join(self._pieces)
        messages, confirmed, others = [], [], b""
        start, size = 0, len(data)
        while True:
            body = start + 2
            if body <= size and (length := data[start + 1]) < 0x80:
                end = body + length
            else:
                body, end = _bounds(data, start, size)
            if end > size:
                break
            first = data[start]
            if first == PUBACK:
                confirmed.append(data[body] << 8 | data[body + 1])
            elif first & KIND == PUBLISH:
                at = body + 2 + (data[body] << 8 | data[body + 1])
                topic, packet_id = data[body + 2 : at], 0
                if first & _QOS:
                    packet_id = data[at] << 8 | data[at + 1]
                    at += 2
                if at > end:
                    raise ValueError("it sent a message that is shorter than its topic")
                messages.append((topic, data[at:end], packet_id, bool(first & _RETAIN)))
            else:
                others += data[start:end]
            start = end
        self._pieces, self._missing = [data[start:]] if start < size else [], end - size
        return messages, confirmed, others


def _bounds(data: bytes, start: int, size: int) -> tuple[int, int]:
    """Where a packet's body begins and ends. The end is past `size` unless the packet is whole."""
    length = shift = 0
    for at in range(start + 1, start + 5):
        if at >= size:
            return size, size + 1
        byte = data[at]
        length |= (byte & 0x7F) << shift
        if byte < 0x80:
            return at + 1, at + 1 + length
        shift += 7
    raise ValueError("what it sent is not MQTT")
