"""Taking a node off sale, and waiting for it to empty."""

import math
import time
from collections.abc import Callable

from fogwire.gateways.calls import RequestError
from fogwire.messages import Cordon, Holding, Release, Uncordon
from fogwire.operators.operator_link import OperatorLink

_LOOK_EVERY_S = 1.0
"""Only for showing progress: the end of the last lease is heard at once."""
_ASK_EVERY_S = 0.25
"""Nothing tells of the last worker's end. Each question costs the broker a row in its journal."""
_AT_THE_DEADLINE = "an operator drained the node"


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
            raise _lifted()
        if holdings.wants_sync:
            await set_cordon(operator, True)
            continue
        left = list(holdings.leases.values())
        if (left_s := end_at - time.monotonic()) <= 0:
            releases = [
                Release(lease_id=lease.lease_id, cause="evicted", detail=_AT_THE_DEADLINE)
                for lease in left
            ]
            await operator.say_until(lambda: not holdings.leases, *releases, Cordon())
            return left
        show(left)
        await operator.wait(
            lambda: not (holdings.leases and holdings.cordoned), min(left_s, _LOOK_EVERY_S)
        )
    return []


async def wait_for_workers(operator: OperatorLink, show: Callable[[], None]) -> None:
    """Wait on a cordoned node whose leases have ended, while its workers save their work."""
    holdings = operator.holdings
    while holdings.cordoned:
        holdings.wants_sync = True
        await set_cordon(operator, True)
        if not holdings.has_workers:
            return
        show()
        await operator.wait(lambda: not holdings.cordoned, _ASK_EVERY_S)
    raise _lifted()


def _lifted() -> RequestError:
    return RequestError("uncordoned", "someone lifted the cordon before the node was empty")
