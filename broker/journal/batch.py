"""The events of one batch, sorted into what is recorded and what is then published."""

from collections.abc import Mapping
from typing import Any

import msgspec

from broker.allocator.events import (
    Event,
    Ignored,
    LeaseEnded,
    LeaseGranted,
    LeaseRetimed,
    Send,
    Shed,
)
from broker.allocator.records import Cancellation, Change, Decline, Lease, NodeRecord, Progress
from broker.journal import schema
from broker.journal.database import Write
from broker.journal.schema import OutboxRow, RegionRow
from fogwire.codec import encode
from fogwire.link import Letter
from fogwire.topics import Address, Transport


class Batch:
    def __init__(self, number: int, events: list[Event]) -> None:
        self.number = number
        self.letters: dict[Transport, list[Letter]] = {}
        self._leases: dict[int, Lease] = {}
        self._nodes: dict[str, NodeRecord] = {}
        self._declines: list[Decline] = []
        self._cancellations: list[Cancellation] = []
        self._changes: list[Change] = []
        for event in events:
            if type(event) is Send:
                letter = event.address, encode(event.message)
                self.letters.setdefault(event.transport, []).append(letter)
            elif type(event) is Decline:
                self._declines.append(event)
            elif type(event) is NodeRecord:
                self._nodes[event.node] = event
            elif isinstance(event, (LeaseGranted, LeaseEnded, LeaseRetimed)):
                self._leases[event.lease.serial] = event.lease
            elif type(event) is Cancellation:
                self._cancellations.append(event)
            elif type(event) is Change:
                self._changes.append(event)
            else:
                assert isinstance(event, Shed | Ignored), event

    def as_write(
        self,
        region: str,
        epoch: int,
        progress: Progress,
        positions: Mapping[str, int],
        confirmed: Mapping[Transport, int],
    ) -> Write:
        outbox = [
            OutboxRow(region, transport, self.number, _pack(letters))
            for transport, letters in self.letters.items()
        ]
        records: dict[schema.Table, Any] = {
            schema.LEASES: self._leases.values(),
            schema.DECLINES: self._declines,
            schema.CANCELLATIONS: self._cancellations,
            schema.CHANGES: self._changes,
            schema.NODES: self._nodes.values(),
            schema.OUTBOX: outbox,
        }
        row = RegionRow(region, epoch, _json(progress), _json(positions))
        return Write(row, {table: rows for table, rows in records.items() if rows}, confirmed)


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _pack(letters: list[Letter]) -> str:
    # Neither a name nor compact JSON can hold a tab or a line break.
    return "\n".join([f"{to.channel}\t{to.name}\t{payload.decode()}" for to, payload in letters])


def unpack(row: OutboxRow) -> list[Letter]:
    lines: list[Any] = [line.split("\t") for line in row.letters.split("\n")]
    return [(Address(row.region, channel, name), text.encode()) for channel, name, text in lines]
