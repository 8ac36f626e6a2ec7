"""Ending a lease whose gateway cannot, by speaking for its node."""

from collections.abc import Callable

from fogwire.gateways.calls import RequestError
from fogwire.messages import AskSync, Holding, Release
from fogwire.operators.operator_link import OperatorLink
from fogwire.transport.servers import Server


async def evict(
    server: str | Server, region: str, node: str, is_it: Callable[[Holding], bool], timeout_s: float
) -> Holding:
    """End the node's lease that `is_it` picks."""
    async with OperatorLink(server, region, node, timeout_s) as operator:
        holdings = operator.holdings
        await operator.say_until(lambda: True, AskSync())
        lease = next(filter(is_it, holdings.leases.values()), None)
        if lease is None:
            raise RequestError("unknown_lease", f"node {node} holds no such lease")
        release = Release(lease_id=lease.lease_id, cause="evicted", detail="an operator ended it")
        await operator.say_until(lambda: lease.lease_id not in holdings.leases, release, AskSync())
        return lease
