"""What the broker has said of one lease, and when to ask it again."""

import asyncio
import math
import time
from datetime import datetime

from fogwire.gateways.change_waiter import Changes
from fogwire.messages import AtRisk, Decision, Degraded, Granted, Ready, Renewed, Revoked

_RENEWALS_IN_A_LIFE = 3
"""So that one renewal can go unanswered, and the next still be in time."""
_SHORTEST_PAUSE_S = 0.02
"""Near `max_hold`, a third of what is left would shrink to nothing."""
_LONGEST_PAUSE_S = 30.0
"""Even a lease with no expiry is renewed, since a reload of the broker may give it one."""
_TROUBLED_PAUSE_S = 2.0
"""Only a renewal shows that a trouble has passed or grown, and nodes report about this often."""
_LAST_STRETCH_S = 10.0
"""Time for a successor's worker to start, and little to lose of a lease that was paid for."""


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
        self.asked_at = asked_at
        self.sure_until = asked_at + left_s
        self.is_running_out = left_s < min(_LAST_STRETCH_S, self._life_s / 2)
        """Renewals no longer give it a whole life, so it is about to reach `max_hold`."""


class LeaseState:
    """It exists from the request on, since a notice may come on the heels of the grant.

    Notices and the answers to renewals are taken in the order in which they were sent. Each
    answer states all that is wrong with the lease, so it makes up for any notice that was lost.
    """

    schedule: RenewalSchedule
    """From the grant on."""

    def __init__(self, changes: Changes, zone: str | None) -> None:
        self.changes = changes
        self.ready = False
        self.at_risk: str | None = None
        self.slow_ms: float | None = None
        """The VMI's delay, for as long as it misses the deadline."""
        self.zone = self.first_zone = zone
        self.moving_to: str | None = None
        """A zone that the holder has moved to, until the broker has answered for it."""
        self.move_was_ignored = False
        self.degradation: asyncio.Future[float] = asyncio.Future()
        self.revocation: asyncio.Future[Revoked] = asyncio.Future()

    @property
    def renew_at(self) -> float:
        if self.moving_to is not None:
            return -math.inf
        # `degraded` may come only once, so a VMI that was ever slow stays under watch.
        is_troubled = not self.ready or self.at_risk or self.degradation.done()
        pause_s = min(self.schedule.pause_s, _TROUBLED_PAUSE_S if is_troubled else math.inf)
        return self.schedule.asked_at + pause_s

    def hear(self, decision: Decision) -> None:
        match decision:
            case Granted():
                self.ready |= not decision.starting
            case Ready():
                self.ready = True
            case AtRisk():
                self.at_risk = decision.cause
            case Degraded():
                self.slow_ms = decision.delay_ms
            case Renewed():
                self.ready |= not decision.starting
                self.at_risk, self.slow_ms = decision.at_risk, decision.degraded_ms
                self.zone = decision.zone or self.zone
            case Revoked() if not self.revocation.done():
                self.revocation.set_result(decision)
        if self.slow_ms is not None and not self.degradation.done():
            self.degradation.set_result(self.slow_ms)
        self.changes.notify()
