"""When a server will never take a message: no lease stands that its node cannot be told of."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import msgspec

from broker.allocator.commands import Undeliverable
from fogwire.messages import Assign, Sync
from fogwire.protocol.codec import decode_order
from fogwire.transport.link import Outgoing

_SYNC_TRIES = 3
"""A node that needs a `sync` asks with each heartbeat. One that did not ask loses nothing."""


class Refusals:
    def __init__(self, follow: Callable[[Undeliverable], None], log: Any) -> None:
        self.count = 0
        self._follow = follow
        self._log = log
        self._syncs: Counter[str] = Counter()

    def begin_link(self) -> None:
        """Each link sends every node a `sync` unasked."""
        self._syncs.clear()

    def report(self, message: Outgoing, cause: str) -> None:
        address, payload = message
        self.count += 1
        is_list = payload.startswith((b'{"type":"leases"', b'{"type":"sync"'))
        self._log.error(
            f"gave up {'a list of leases' if is_list else 'a message'} that the server refuses",
            channel=address.channel,
            to=address.name,
            bytes=len(payload),
            cause=cause,
        )
        order = decode_order(payload) if address.channel == "nodes" else None
        if isinstance(order, Assign):
            why = f"its node could not be told: the server refuses a message of {len(payload):,}"
            self._follow(Undeliverable(order.lease_id, f"{why} bytes; try a smaller task"))
        elif isinstance(order, Sync):
            self._syncs[address.name] += 1
            if self._syncs[address.name] >= _SYNC_TRIES:
                self._shorten(order)

    def _shorten(self, sync: Sync) -> None:
        """End the lease with the largest task, so that the next `sync` may pass."""
        if with_tasks := [holding for holding in sync.leases if holding.task is not None]:
            largest = max(with_tasks, key=lambda holding: len(msgspec.json.encode(holding.task)))
            why = "its node could not be told: the server refuses the list of that node's tasks"
            self._follow(Undeliverable(largest.lease_id, f"{why}; try a smaller task"))
