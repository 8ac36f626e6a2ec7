"""Listening to what the service tells its fog nodes, and standing in for them if need be."""

import asyncio
from collections.abc import Sequence
from typing import Self

from fogwire.messages import Assign, NodeOrder, Sync, Up
from fogwire.protocol.codec import decode_order, encode
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.link import Delivery, LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink, server_at
from loadgen.load.connection_gaps import Outages


class Watcher:
    def __init__(
        self,
        address: str,
        region: str,
        gateway_prefix: str,
        played: Sequence[str] = (),
        topic_prefix: str | None = None,
    ) -> None:
        """`played` are the nodes for which `beat` speaks."""
        self.outages = Outages()
        self.assigned: set[str] = set()
        self.released: set[str] = set()
        """The leases that ended because their holders let go."""
        self.doubled: dict[str, str] = {}
        """For each lease assigned to a VMI that was held, the lease which held it."""
        self.foreign_grants = 0
        self.heard_anything = False
        self._gateway_prefix = gateway_prefix
        self._seqs: dict[str, int] = {}
        self._holders: dict[str, dict[str, str]] = {}
        self._heartbeats = [(Address(region, "status", node), encode(Up())) for node in played]
        options = LinkOptions(
            subscriptions=[Address(region, "nodes", ANY)],
            destinations=[address for address, _ in self._heartbeats[:1]],
        )
        self._connection = ReconnectingLink(
            server_at(address, topic_prefix),
            options,
            on_deliveries=self._hear,
            on_connect=self._on_connect,
        )

    async def __aenter__(self) -> Self:
        await self._connection.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connection.__aexit__()

    async def beat(self, every_s: float) -> None:
        while True:
            self._connection.publish(self._heartbeats)
            await asyncio.sleep(every_s)

    def _on_connect(self) -> None:
        self.outages.note_connect(self._connection)

    def _hear(self, deliveries: list[Delivery]) -> None:
        self.heard_anything = True
        for delivery in deliveries:
            if (order := decode_order(delivery.payload)) is not None:
                self._follow(delivery.address.name, order)

    def _follow(self, node: str, order: NodeOrder) -> None:
        step = order.seq - self._seqs.get(node, -1)
        if step > 0:
            self._seqs[node] = order.seq
            if step > 1 or isinstance(order, Sync):
                # What was missed may have freed any VMI.
                self._holders.pop(node, None)
        # A repeat says nothing about who holds a VMI now.
        holders = self._holders.setdefault(node, {}) if step > 0 else {}
        if isinstance(order, Sync):
            for holding in order.leases:
                self._assign(holders, holding.vmi, holding.lease_id)
        elif isinstance(order, Assign):
            self._assign(holders, order.vmi, order.lease_id)
            self.foreign_grants += not order.gateway.startswith(self._gateway_prefix)
        else:
            if holders.get(order.vmi) == order.lease_id:
                del holders[order.vmi]
            if order.reason == "released":
                self.released.add(order.lease_id)

    def _assign(self, holders: dict[str, str], vmi: str, lease_id: str) -> None:
        self.assigned.add(lease_id)
        if holders.get(vmi, lease_id) != lease_id:
            self.doubled[lease_id] = holders[vmi]
        holders[vmi] = lease_id
