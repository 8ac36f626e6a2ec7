"""The events of one batch, sorted into what is recorded and what is then published."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from broker.allocator.events import (
    Event,
    Ignored,
    LeaseChanged,
    LeaseEnded,
    LeaseGranted,
    NodeForgotten,
    Send,
    Shed,
)
from broker.allocator.records import (
    Announcement,
    BilledSpan,
    Cancellation,
    Change,
    Decline,
    Estimate,
    Lease,
    NodeRecord,
    Progress,
)
from broker.journal import schema
from broker.journal.database import Write
from broker.journal.schema import MinuteRow, OutboxRow, RegionRow
from fogwire.protocol.codec import encode
from fogwire.protocol.topics import Address, Transport
from fogwire.transport.link import Outgoing


class Batch:
    def __init__(self, number: int, events: list[Event]) -> None:
        self.number = number
        self.messages: dict[Transport, list[Outgoing]] = {}
        self._leases: dict[int, Lease] = {}
        self._spans: list[BilledSpan] = []
        self._nodes: dict[str, NodeRecord] = {}
        self._declines: list[Decline] = []
        self._cancellations: list[Cancellation] = []
        self._changes: dict[int, Change] = {}
        self._announcements: dict[str, Announcement] = {}
        self._estimates: list[Estimate] = []
        self._forgotten: set[str] = set()
        for event in events:
            if type(event) is Send:
                message = event.address, encode(event.message)
                self.messages.setdefault(event.transport, []).append(message)
            elif type(event) is Decline:
                self._declines.append(event)
            elif type(event) is NodeRecord:
                self._nodes[event.node] = event
            elif isinstance(event, (LeaseGranted, LeaseEnded, LeaseChanged)):
                self._leases[event.lease.serial] = event.lease
            elif type(event) is Cancellation:
                self._cancellations.append(event)
            elif type(event) is BilledSpan:
                self._spans.append(event)
            elif type(event) is Change:
                self._changes[event.serial] = event
            elif type(event) is Announcement:
                self._announcements[event.node] = event
            elif type(event) is Estimate:
                self._estimates = [event]
            elif type(event) is NodeForgotten:
                self._nodes.pop(event.node, None)
                self._forgotten.add(event.node)
            else:
                assert isinstance(event, Shed | Ignored), event

    def as_write(
        self,
        region: str,
        epoch: int,
        progress: Progress,
        positions: Mapping[str, int],
        confirmed: Mapping[Transport, int],
        minutes: Sequence[MinuteRow] = (),
    ) -> Write:
        outbox = [
            OutboxRow(region, transport, self.number, _pack(messages))
            for transport, messages in self.messages.items()
        ]
        # A node may be back within the batch.
        gone = self._forgotten - self._nodes.keys()
        records: dict[schema.Table, Any] = {
            schema.LEASES: self._leases.values(),
            schema.SPANS: self._spans,
            schema.DECLINES: self._declines,
            schema.CANCELLATIONS: self._cancellations,
            schema.CHANGES: self._changes.values(),
            schema.NODES: self._nodes.values(),
            schema.ANNOUNCEMENTS: [a for a in self._announcements.values() if a.node not in gone],
            schema.ESTIMATES: self._estimates,
            schema.MINUTES: minutes,
            schema.OUTBOX: outbox,
        }
        row = RegionRow(region, epoch, _json(progress), _json(positions))
        written = {table: rows for table, rows in records.items() if rows}
        return Write(row, written, confirmed, gone)


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _pack(messages: list[Outgoing]) -> str:
    # Neither a name nor compact JSON can hold a tab or a line break.
    return "\n".join([f"{to.channel}\t{to.name}\t{payload.decode()}" for to, payload in messages])


def unpack(row: OutboxRow) -> list[Outgoing]:
    lines: list[Any] = [line.split("\t") for line in row.letters.split("\n")]
    return [(Address(row.region, channel, name), text.encode()) for channel, name, text in lines]
