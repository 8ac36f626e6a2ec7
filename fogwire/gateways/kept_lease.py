"""What `keep` gives the application: a working lease, on whichever node that takes."""

import contextlib
from collections.abc import AsyncIterator

from fogwire.gateways.keeper import Keeper
from fogwire.gateways.lease import BaseLease, Lease
from fogwire.gateways.requester import Decline


class KeptLease:
    """Any number of tasks can share it."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper

    @property
    def lease(self) -> Lease | None:
        """What `use` would give now. Only `use` keeps it from being released."""
        held = self._keeper.working
        return held.lease if held else None

    @property
    def decline(self) -> Decline | None:
        """The last answer, while it is asking for a lease in vain."""
        return self._keeper.decline

    @property
    def why_none(self) -> str | None:
        """Why there is no working lease, in words; or None if there is one."""
        keeper = self._keeper
        if keeper.failure is not None:
            return str(keeper.failure)
        if keeper.working:
            return None
        if starting := keeper.slots.starting:
            return f"the worker on {starting.lease.node}/{starting.lease.vmi} is starting"
        if keeper.slots.are_full:
            return "two earlier leases are still in use, or being released"
        return keeper.setback or "the broker has not answered yet"

    @contextlib.asynccontextmanager
    async def use(self, timeout_s: float | None = None) -> AsyncIterator[Lease]:
        """Wait for a working lease, which is not released before the block ends.

        Raises `TimeoutError`, with the cause, if there is none after `timeout_s`.
        """
        keeper = self._keeper
        await keeper.wait_working(timeout_s)
        if keeper.failure is not None:
            raise keeper.failure.with_traceback(None)
        if (held := keeper.working) is None:
            raise TimeoutError(f"no working lease in {timeout_s:g} s: {self.why_none}")
        keeper.slots.begin_use(held)
        try:
            yield held.lease
        finally:
            keeper.slots.end_use(held)

    def replace(self, lease: BaseLease) -> None:
        """This lease does not work: find another, on another node if one will do.

        Nothing happens if it has been replaced already, so every job that fails may call this.
        """
        held = self._keeper.slots.current
        if held is not None and held.lease.lease_id == lease.lease_id:
            self._keeper.give_up(held, "was given up by the application")

    def move(self, zone: str) -> None:
        """The holder now stands in this zone. A lease that will not do from there is replaced."""
        if zone is None:
            raise ValueError("name the zone to move to")
        self._keeper.move(zone)
