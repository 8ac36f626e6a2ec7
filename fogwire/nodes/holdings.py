"""What a fog node should hold, worked out from orders that may be repeated or lost."""

from collections.abc import Callable

from fogwire.messages import Assign, Holding, NodeOrder, Sync

Change = tuple[Holding, str | None]
"""A lease with the reason for its end, or with None if it begins."""


class Holdings:
    def __init__(self, is_own: Callable[[str], bool] = lambda _: True) -> None:
        """`is_own` tells this node's connections from those of a twin, which has its name."""
        self._is_own = is_own
        self.twin: str | None = None
        """The connection that the broker has chosen instead. Meanwhile nothing is held."""
        self.leases: dict[str, Holding] = {}
        self.wants_sync = True
        self.cordoned = False
        self.has_workers = False
        self._seq: int | None = None
        self._doubts_own_count = False

    def follow(self, order: NodeOrder) -> list[Change]:
        if isinstance(order, Sync):
            return self._sync(order)
        if self._seq is None or order.seq > self._seq + 1:
            self.wants_sync = True
            return []
        if order.seq <= self._seq:
            return []
        self._seq = order.seq
        if self.twin is not None:
            return []
        if isinstance(order, Assign):
            holding = Holding(**{name: getattr(order, name) for name in Holding.__struct_fields__})
            self.leases[order.lease_id] = holding
            return [(holding, None)]
        ended = self.leases.pop(order.lease_id, None)
        return [] if ended is None else [(ended, order.reason)]

    def _sync(self, sync: Sync) -> list[Change]:
        twin = None if sync.connection is None or self._is_own(sync.connection) else sync.connection
        wanted = {holding.lease_id: holding for holding in sync.leases if twin is None}
        if self._seq is not None and sync.seq <= self._seq and not self._doubts_own_count:
            # Either a repeat, or the broker was restored from a backup. A fresh one will tell.
            if sync.seq < self._seq or wanted.keys() != self.leases.keys():
                self.wants_sync = self._doubts_own_count = True
            return []
        self._seq, self.cordoned, self.twin = sync.seq, sync.cordoned, twin
        self.has_workers = sync.has_workers
        self.wants_sync = self._doubts_own_count = False
        held, reason = self.leases, "sync" if twin is None else "twin"
        self.leases = {lease_id: held.get(lease_id, new) for lease_id, new in wanted.items()}
        # Ends come first, because a VMI may have passed from one lease to another.
        return [
            *((holding, reason) for lease_id, holding in held.items() if lease_id not in wanted),
            *((holding, None) for lease_id, holding in wanted.items() if lease_id not in held),
        ]
