"""A lease, as the application that holds it sees it."""

import asyncio
import time
from typing import Literal

from fogwire.gateways.lease_state import LeaseState
from fogwire.messages import Granted, Revoked


class BaseLease:
    """What is known of a lease, whether or not its holder is async."""

    def __init__(self, grant: Granted, state: LeaseState) -> None:
        self.request_id = grant.request_id
        self.lease_id = grant.lease_id
        self.node = grant.node
        self.vmi = grant.vmi
        self.delay_ms = grant.delay_ms
        self.meets_deadline = grant.meets_deadline
        self.address = grant.address
        """Where to send the work, if the VMI has said."""
        self.price = grant.price
        self.currency = grant.currency
        self.price_period_s = grant.price_period_s
        """The price is a rate for this much time held. With None, it is paid once."""
        self.qoe = grant.qoe
        self.service = grant.service
        self._state = state

    def __bool__(self) -> Literal[True]:
        return True

    def __repr__(self) -> str:
        return (
            f"Lease(lease_id={self.lease_id!r}, node={self.node!r}, vmi={self.vmi!r}, "
            f"delay_ms={self.delay_ms!r}, price={self.price!r})"
        )

    @property
    def zone(self) -> str | None:
        """Where the broker takes the holder to stand."""
        return self._state.zone

    @property
    def ready(self) -> bool:
        """It is not revoked, and its worker has started or its node does not report that."""
        return self._state.ready and self._revocation is None

    @property
    def at_risk(self) -> str | None:
        """Why to find another VMI, such as `draining` or `node_down`, while that lasts."""
        return self._state.at_risk

    @property
    def degraded(self) -> float | None:
        """The VMI's delay in milliseconds, once it has stopped meeting the deadline; else None."""
        return self._state.degradation.result() if self._state.degradation.done() else None

    @property
    def revoked(self) -> str | None:
        """Why the lease was taken away, such as `expired` or `node_down`; else None."""
        return self._revocation.reason if self._revocation else None

    @property
    def revoked_cause(self) -> str | None:
        """Why its node ended it, if the node said: `finished`, `failed` or `evicted`."""
        return self._revocation.cause if self._revocation else None

    @property
    def revoked_detail(self) -> str | None:
        """The node's own words for that, such as the worker's exit status."""
        return self._revocation.detail if self._revocation else None

    @property
    def overdue(self) -> bool:
        """No renewal was answered in time. The lease lives on only if the broker is out too."""
        return time.monotonic() > self._state.schedule.sure_until

    @property
    def _revocation(self) -> Revoked | None:
        return self._state.revocation.result() if self._state.revocation.done() else None


class Lease(BaseLease):
    """A VMI that is this gateway's until the `async with` ends, unless it is revoked."""

    async def wait_ready(self) -> bool:
        """Wait until its worker has started. False means that it was revoked instead."""
        await self._state.changes.until(lambda: self.ready or self.revoked)
        return self.ready

    async def wait_at_risk(self) -> str | None:
        """Wait until it is at risk, and return the cause. None means it was revoked instead."""
        await self._state.changes.until(lambda: self.at_risk or self.revoked)
        return self.at_risk

    async def wait_degraded(self) -> float:
        """Wait until the VMI no longer meets the deadline, and return its delay."""
        return await asyncio.shield(self._state.degradation)

    async def wait_revoked(self) -> str:
        """Wait for a revocation, and return its reason."""
        return (await asyncio.shield(self._state.revocation)).reason
