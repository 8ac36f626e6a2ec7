"""What a gateway's request comes to: a lease, or a decline."""

import asyncio
import math
import time
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from fogwire.messages import Granted, Renewed

_RENEWALS_IN_A_LIFE = 3
_SHORTEST_PAUSE_S = 0.02
_LONGEST_PAUSE_S = 30.0
"""Even a lease with no expiry is renewed, since a reload of the broker may give it one."""


@dataclass(frozen=True)
class Decline:
    """The request got no VMI. It is false in an `if`."""

    request_id: str
    reason: str
    fallback: str | None = None
    """`"cloud"` if the broker has forwarded the request to the main cloud."""

    def __bool__(self) -> Literal[False]:
        return False


@dataclass(frozen=True)
class Notices:
    """What the broker may say of a lease unasked. Each is given once."""

    revocation: "asyncio.Future[str]" = field(default_factory=asyncio.Future)
    degradation: "asyncio.Future[float]" = field(default_factory=asyncio.Future)

    def revoke(self, reason: str) -> None:
        if not self.revocation.done():
            self.revocation.set_result(reason)

    def degrade(self, delay_ms: float | None) -> None:
        if delay_ms is not None and not self.degradation.done():
            self.degradation.set_result(delay_ms)


class RenewalSchedule:
    """When to renew a lease. Only durations are used, so the two clocks need not agree."""

    def __init__(self, grant: Granted, asked_at: float) -> None:
        self._decided_at = grant.decided_at
        self._heard_at = time.monotonic()
        self._life_s = self._since_decision_s(grant.expires_at)
        self._set(asked_at, self._life_s)

    def extend(self, renewed: Renewed, asked_at: float) -> None:
        if renewed.expires_in_s is not None:
            self._set(asked_at, renewed.expires_in_s)
            return
        # A broker of version 0.1 gives only the time.
        left_s = self._since_decision_s(renewed.expires_at) - (time.monotonic() - self._heard_at)
        # Less than a whole life is left near `max_hold`, or after a reload that shortened it.
        # Less than nothing means that the broker's clock was set back.
        self._set(asked_at, min(left_s, self._life_s) if left_s > 0 else self._life_s)

    def _since_decision_s(self, moment: datetime | None) -> float:
        return math.inf if moment is None else (moment - self._decided_at).total_seconds()

    def _set(self, asked_at: float, left_s: float) -> None:
        # The broker acted at some time after the first ask, so counting from there is safe.
        self.pause_s = min(max(left_s / _RENEWALS_IN_A_LIFE, _SHORTEST_PAUSE_S), _LONGEST_PAUSE_S)
        self.renew_at = asked_at + self.pause_s
        self.sure_until = asked_at + left_s


class BaseLease:
    """What is known of a lease, whether or not its holder is async."""

    def __init__(
        self,
        grant: Granted,
        term: RenewalSchedule,
        revocation: "asyncio.Future[str]",
        degradation: "asyncio.Future[float] | None" = None,
    ) -> None:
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
        self._term = term
        self._revocation = revocation
        self._degradation = degradation or revocation.get_loop().create_future()

    def __bool__(self) -> Literal[True]:
        return True

    def __repr__(self) -> str:
        return (
            f"Lease(lease_id={self.lease_id!r}, node={self.node!r}, vmi={self.vmi!r}, "
            f"delay_ms={self.delay_ms!r}, price={self.price!r})"
        )

    @property
    def revoked(self) -> str | None:
        """Why the lease was taken away, such as `expired` or `node_down`; else None."""
        return self._revocation.result() if self._revocation.done() else None

    @property
    def degraded(self) -> float | None:
        """The VMI's delay in milliseconds, once it has stopped meeting the deadline; else None."""
        return self._degradation.result() if self._degradation.done() else None

    @property
    def overdue(self) -> bool:
        """No renewal was answered in time. The lease lives on only if the broker is out too."""
        return time.monotonic() > self._term.sure_until


class Lease(BaseLease):
    """A VMI that is this gateway's until the `async with` ends, unless it is revoked."""

    async def wait_revoked(self) -> str:
        """Wait for a revocation, and return its reason."""
        return await asyncio.shield(self._revocation)

    async def wait_degraded(self) -> float:
        """Wait until the VMI no longer meets the deadline, and return its delay."""
        return await asyncio.shield(self._degradation)
