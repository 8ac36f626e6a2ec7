"""What a lease is charged, by its record. The bill, the audit and the status all ask here.

A lease has a clock of its own, which is set at its grant and never steps, so the time that it is
billed for is the time that passed. That time is one span, from the grant or from `ready`, unless
its VMI broke and recovered. Each earlier span is then a `BilledSpan`, and the lease keeps only
their sum, so its row does not grow however often that happens.
"""

from typing import Protocol

from broker.allocator.records import Lease


class Charged(Protocol):
    """A `Lease`, or as much of one as a bill reads."""

    @property
    def granted_at(self) -> float: ...
    @property
    def booked_at(self) -> float | None: ...
    @property
    def billed_from(self) -> float | None: ...
    @property
    def broken_at(self) -> float | None: ...
    @property
    def last_expires_at(self) -> float | None: ...
    @property
    def lead_s(self) -> float | None: ...
    @property
    def minimum_s(self) -> float | None: ...
    @property
    def awaits_ready(self) -> bool: ...
    @property
    def end_reason(self) -> str | None: ...
    @property
    def end_cause(self) -> str | None: ...


def microseconds(seconds: float) -> int:
    """Rounded as the ledger prints a time."""
    whole = int(seconds)
    return whole * 1_000_000 + round((seconds - whole) * 1e6)


def on_its_clock(lease: Charged, wall: float, clock_offset_s: float) -> float:
    return wall if lease.lead_s is None else wall + (clock_offset_s - lease.lead_s)


def is_free(lease: Charged) -> bool:
    """It never served its holder, or has not yet."""
    return (lease.awaits_ready and lease.billed_from is None) or lease.end_reason == "undeliverable"


def minimum_s(lease: Charged) -> float:
    return 0.0 if lease.end_cause == "failed" else lease.minimum_s or 0.0


def span_start(lease: Charged) -> float:
    return lease.billed_from or lease.booked_at or lease.granted_at


def span_stop(
    lease: Charged, wall: float, clock_offset_s: float, *, may_expire: bool = True
) -> float:
    """Where the latest span stops, if the lease is known to have worked until `wall`."""
    stop = on_its_clock(lease, wall, clock_offset_s)
    if lease.broken_at is not None:
        stop = min(stop, lease.broken_at)
    if may_expire and lease.last_expires_at is not None:
        # However it ends, so that to release it never costs more than to walk away.
        stop = min(stop, lease.last_expires_at)
    return max(stop, span_start(lease))


def final_amount(lease: Lease) -> float:
    """What an ended lease costs in all."""
    return _amount(lease, lease.billed_until or 0.0, minimum_s(lease))


def amount_by(lease: Lease, wall: float, clock_offset_s: float) -> float:
    """What a live lease had run up by then, with no regard to its minimum."""
    return _amount(lease, span_stop(lease, wall, clock_offset_s), 0.0)


def _amount(lease: Lease, stop: float, least_s: float) -> float:
    if is_free(lease):
        return 0.0
    if lease.period_s is None:
        return lease.price
    billed_s = lease.earlier_us / 1e6 + stop - span_start(lease)
    return lease.price * max(billed_s, least_s) / lease.period_s
