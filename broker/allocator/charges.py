"""What a lease is charged: the terms that it is granted with, and where its billing stops."""

from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Protocol

from msgspec.structs import replace

from broker.allocator.records import Lease
from broker.config.model import Billing


class Accounts:
    """Finds a gateway's account: that of the first pattern that it matches."""

    def __init__(self, billing: Billing | None) -> None:
        self._patterns = billing.accounts if billing else ()
        self.of = lru_cache(maxsize=10_000)(self._look_up)

    def _look_up(self, gateway: str) -> str | None:
        for pattern, account in self._patterns:
            wild = "*" in pattern or "?" in pattern or "[" in pattern
            if gateway == pattern or (wild and fnmatchcase(gateway, pattern)):
                return account
        return None


def with_terms(lease: Lease, billing: Billing, account: str | None, clock_offset_s: float) -> Lease:
    """A new lease with the terms that it will keep, whatever is configured later."""
    if billing.per_s is None:
        return replace(lease, currency=billing.currency, account=account)
    return replace(
        lease,
        currency=billing.currency,
        account=account,
        period_s=billing.per_s,
        minimum_s=billing.minimum_s,
        last_expires_at=lease.first_expires_at,
        lead_s=clock_offset_s,
    )


class Timed(Protocol):
    """A lease, or as much of one as a bill reads."""

    @property
    def granted_at(self) -> float: ...
    @property
    def last_expires_at(self) -> float | None: ...
    @property
    def lead_s(self) -> float | None: ...


def billed_until(
    lease: Timed, wall: float, clock_offset_s: float, down_at: float | None, *, expired: bool
) -> float:
    """Where billing stops for a lease with a rate, if it ends now. `down_at` is its node's."""
    stepped_s = (lease.lead_s or 0.0) - clock_offset_s
    # No one pays for a step of the wall clock, and a step back past the grant makes no lease free.
    stops = [wall - stepped_s if stepped_s > 0 or wall < lease.granted_at else wall]
    if expired and lease.last_expires_at is not None:
        stops.append(lease.last_expires_at)
    if down_at is not None:
        stops.append(down_at)
    return max(min(stops), lease.granted_at)


def amount_until(lease: Lease, until: float) -> float:
    """What a lease with a rate has run up, with no regard to its minimum."""
    return lease.price * (until - lease.granted_at) / (lease.period_s or 1.0)


def final_amount(lease: Lease) -> float:
    """What an ended lease costs in all."""
    if lease.period_s is None or lease.billed_until is None:
        return lease.price
    return amount_until(lease, max(lease.billed_until, lease.granted_at + (lease.minimum_s or 0.0)))
