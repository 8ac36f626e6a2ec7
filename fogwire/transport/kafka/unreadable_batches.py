"""Reading past a batch that aiokafka's consumer cannot, with the loss of as little as possible."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from aiokafka import codec, errors
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import decode_varint

from fogwire.transport.kafka.cluster import Cluster

UNREADABLE = (UnicodeDecodeError, errors.CorruptRecordException, errors.UnsupportedCodecError)

_FETCH_BYTES = 1024 * 1024
"""As much as the consumer fetches, so it covers the batch that the consumer failed on."""
_READ_COMMITTED = 1
_OFFSET_AND_LENGTH = struct.Struct(">qi")
_BATCH_HEADER_BYTES = 61
_CODECS = (bytes, codec.gzip_decode, codec.snappy_decode, codec.lz4_decode, codec.zstd_decode)


class Record(NamedTuple):
    offset: int
    key: bytes | None
    value: bytes | None


async def salvage(cluster: Cluster, partition: Any, offset: int) -> tuple[list[Record], int]:
    """Committed records from `offset` on, and the offset that follows them.

    A damaged batch gives one record with no key and no value.
    """
    wanted = [(partition.topic, [(partition.partition, offset, _FETCH_BYTES)])]
    request = FetchRequest(0, 0, _FETCH_BYTES, _READ_COMMITTED, wanted)
    [found] = (await cluster.ask_leader(partition, request)).to_object()["topics"][0]["partitions"]
    if found["error_code"]:
        raise errors.for_code(found["error_code"])(partition.topic)
    aborted = {(t["producer_id"], t["first_offset"]) for t in found["aborted_transactions"]}
    records: list[Record] = []
    for data in _batches(found["message_set"]):
        batch = MemoryRecords(data).next_batch()
        begun = {t for t in aborted if t[0] == batch.producer_id and t[1] < batch.next_offset}
        if batch.is_control_batch:
            aborted -= begun
        elif not (begun and batch.is_transactional):
            read = _records(batch, data) or [Record(batch.next_offset - 1, None, None)]
            records += [record for record in read if record.offset >= offset]
        offset = max(offset, batch.next_offset)
    return records, offset


def _batches(data: bytes) -> Iterator[bytes]:
    """An answer may end in the middle of one."""
    start = 0
    while start + _OFFSET_AND_LENGTH.size <= len(data):
        end = start + _OFFSET_AND_LENGTH.size + _OFFSET_AND_LENGTH.unpack_from(data, start)[1]
        if end > len(data):
            return
        yield data[start:end]
        start = end


def _records(batch: Any, data: bytes) -> list[Record] | None:
    try:
        return [Record(r.offset, r.key, r.value) for r in batch] if batch.validate_crc() else None
    except UnicodeDecodeError:
        # A header's name. Nothing here needs the headers.
        body = _CODECS[batch.compression_type](data[_BATCH_HEADER_BYTES:])
        return list(_without_headers(bytearray(body), batch.base_offset))
    except UNREADABLE:
        return None


def _without_headers(body: bytearray, base_offset: int) -> Iterator[Record]:
    """Kafka checked this layout when it took the batch."""
    end = 0
    while end < len(body):
        length, at = decode_varint(body, end)
        end = at + length
        _timestamp, at = decode_varint(body, at + 1)
        offset, at = decode_varint(body, at)
        key, at = _field(body, at)
        value, at = _field(body, at)
        yield Record(base_offset + offset, key, value)


def _field(body: bytearray, at: int) -> tuple[bytes | None, int]:
    length, at = decode_varint(body, at)
    return (None, at) if length < 0 else (bytes(body[at : at + length]), at + length)
