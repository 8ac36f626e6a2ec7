"""Ending a lease whose gateway cannot, by speaking for its node."""

import asyncio
import contextlib
from collections.abc import Callable

from fogwire.calls import RequestError
from fogwire.codec import decode_order, encode
from fogwire.connection import Connection, server_at
from fogwire.link import Delivery, Terms
from fogwire.messages import AskSync, Holding, NodeStatus, Release, Sync
from fogwire.topics import Address, check_name

_RETRY_S = 1.0


async def evict(
    address: str, region: str, node: str, is_it: Callable[[Holding], bool], timeout_s: float
) -> Holding:
    """End the node's lease that `is_it` picks. The node is not announced, and has no last will."""
    status = Address(check_name(region, "region"), "status", check_name(node, "node"))
    syncs: asyncio.Queue[Sync] = asyncio.Queue()

    def hear(deliveries: list[Delivery]) -> None:
        for delivery in deliveries:
            if isinstance(order := decode_order(delivery.payload), Sync):
                syncs.put_nowait(order)

    terms = Terms(subscriptions=[Address(region, "nodes", node)], destinations=[status])
    connection = Connection(server_at(address), terms, on_deliveries=hear)

    async def held_after(*said: NodeStatus) -> list[Holding]:
        while True:
            connection.check()
            connection.publish([(status, encode(each)) for each in (*said, AskSync())])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_S):
                    return (await syncs.get()).leases

    async with connection:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                lease = next(filter(is_it, await held_after()), None)
                if lease is None:
                    raise RequestError("unknown_lease", f"node {node} holds no such lease")
                release = Release(lease_id=lease.lease_id)
                while any(held.lease_id == lease.lease_id for held in await held_after(release)):
                    pass
                return lease
    raise TimeoutError(
        f"no answer for node {node} of region {region} in {timeout_s:g} s: check both names, and "
        f"that `fogbroker serve` has its nodes on {connection.server}"
    )
