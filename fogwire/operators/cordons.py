"""Taking a node off sale, and waiting for it to empty."""

import math
import time
from collections.abc import Callable

from fogwire.gateways.calls import RequestError
from fogwire.messages import Cordon, Holding, Release, Uncordon
from fogwire.operators.operator_link import OperatorLink

_LOOK_EVERY_S = 1.0


async def set_cordon(operator: OperatorLink, cordoned: bool) -> None:
    """Return once the broker has recorded it."""
    # The node's own `sync` would count as a sign of its life, and this does not.
    message = Cordon() if cordoned else Uncordon()
    await operator.say_until(lambda: operator.holdings.cordoned == cordoned, message)


async def wait_until_empty(
    operator: OperatorLink, deadline_s: float | None, show: Callable[[list[Holding]], None]
) -> list[Holding]:
    """Wait on a cordoned node. End the leases that are left at the deadline, and return those."""
    holdings = operator.holdings
    end_at = time.monotonic() + (math.inf if deadline_s is None else deadline_s)
    while holdings.leases or holdings.wants_sync:
        if not holdings.cordoned:
            raise RequestError("uncordoned", "someone lifted the cordon before the node was empty")
        if holdings.wants_sync:
            await set_cordon(operator, True)
            continue
        left = list(holdings.leases.values())
        if (left_s := end_at - time.monotonic()) <= 0:
            releases = [Release(lease_id=lease.lease_id) for lease in left]
            await operator.say_until(lambda: not holdings.leases, *releases, Cordon())
            return left
        show(left)
        await operator.wait(
            lambda: not (holdings.leases and holdings.cordoned), min(left_s, _LOOK_EVERY_S)
        )
    return []
