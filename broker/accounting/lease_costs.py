"""What a lease costs within a period, with no rounding until the last.

Times are whole microseconds and a price is the decimal that its gateway was told, so anyone can
work a bill out again from the ledger.
"""

from collections.abc import Sequence
from decimal import MAX_PREC, Context, Decimal
from fractions import Fraction
from functools import lru_cache

from msgspec import Struct

from broker.accounting.currencies import decimals_of
from broker.allocator import charges
from broker.allocator.charges import microseconds

Span = tuple[int, int]
"""From one time up to another, in microseconds."""

EXACT = Context(prec=MAX_PREC)
ALL_TIME_US = -(2**63), 2**63
_LINE_PLACES = 12


class BilledLease(Struct, gc=False):
    """The columns of a lease that bear on money. A bill reads them by the million."""

    serial: int
    gateway: str
    account: str | None
    currency: str | None
    price: float
    period_s: float | None
    minimum_s: float | None
    granted_at: float
    booked_at: float | None
    awaits_ready: bool
    billed_from: float | None
    earlier_us: int
    broken_at: float | None
    ended_at: float | None
    end_reason: str | None
    end_cause: str | None
    billed_until: float | None
    last_expires_at: float | None
    lead_s: float | None
    node: str
    vmi: str = ""
    """This and the id are read only for a bill that lists its leases."""
    lease_id: str = ""


class Part(Struct, gc=False):
    """What falls in a period of one lease. It costs `price` * `units` / `units_per_price`."""

    from_us: int
    until_us: int
    held_us: int
    """The time between those in which its VMI worked."""
    added_us: int
    """What the minimum adds."""
    price: Decimal
    units: int
    units_per_price: int

    @property
    def amount(self) -> Fraction:
        return Fraction(self.price) * self.units / self.units_per_price


def part_of(
    lease: BilledLease, stop: float, period_us: Span, earlier: Sequence[Span] = ()
) -> Part | None:
    """The part, if any, of a lease whose latest span runs to `stop`."""
    since_us, until_us = period_us
    booked_us = microseconds(lease.booked_at or lease.granted_at)
    if booked_us >= until_us:
        return None
    price, granted = Decimal(repr(lease.price)), booked_us >= since_us
    if charges.is_free(lease):
        return Part(booked_us, booked_us, 0, 0, price, 0, 1) if granted else None
    start_us = booked_us if lease.billed_from is None else microseconds(lease.billed_from)
    stop_us = max(microseconds(stop), start_us)
    from_us, to_us, held_us = _overlap((start_us, stop_us), earlier, period_us)
    added_us = 0
    if lease.period_s is None:
        units, units_per_price = int(since_us <= start_us < until_us), 1
    else:
        units_per_price, minimum_us = _terms_us(lease.period_s, charges.minimum_s(lease))
        if since_us <= stop_us < until_us and lease.ended_at is not None:
            added_us = max(minimum_us - lease.earlier_us - (stop_us - start_us), 0)
        units = held_us + added_us
    if not held_us:
        if not (granted or units):
            return None
        from_us = to_us = stop_us if units and stop_us < until_us else booked_us
    return Part(from_us, to_us, held_us, added_us, price, units, units_per_price)


def _overlap(latest: Span, earlier: Sequence[Span], period_us: Span) -> tuple[int, int, int]:
    """The first and last moments of the spans that are in the period, and their time there."""
    since_us, until_us = period_us
    first_us = last_us = total_us = 0
    # The span that is the latest here may have been recorded since the lease was read.
    spans = [*(span for span in earlier if span[0] < latest[0]), latest] if earlier else (latest,)
    for from_us, to_us in spans:
        from_us = since_us if from_us < since_us else from_us
        to_us = until_us if to_us > until_us else to_us
        if to_us > from_us:
            first_us, last_us = first_us if total_us else from_us, to_us
            total_us += to_us - from_us
    return first_us, last_us, total_us


@lru_cache(maxsize=64)
def _terms_us(period_s: float, minimum_s: float) -> tuple[int, int]:
    return microseconds(period_s), microseconds(minimum_s)


class Total:
    """A sum of parts. Those with one divisor are added as decimals, far faster than fractions."""

    __slots__ = ("_sums", "held_us", "leases")

    def __init__(self) -> None:
        self.leases = self.held_us = 0
        self._sums: dict[int, Decimal] = {}

    def add(self, part: Part) -> None:
        self.leases += 1
        self.held_us += part.held_us
        divisor = part.units_per_price
        self._sums[divisor] = EXACT.fma(part.price, part.units, self._sums.get(divisor, 0))

    @property
    def amount(self) -> Fraction:
        return sum((Fraction(each) / divisor for divisor, each in self._sums.items()), Fraction())


def payable(amount: Fraction, currency: str | None) -> str:
    """Rounded to the currency's minor unit, a half upwards. A bare number has no such unit."""
    if currency is None:
        return unrounded(amount, None)
    return _rounded(amount, decimals_of(currency))


def unrounded(amount: Fraction, currency: str | None) -> str:
    """For one lease: so many places that a billion of them still add up to the minor unit."""
    if currency is None:
        # Only prices that are charged once lack a currency, so the decimals come to an end.
        return f"{EXACT.divide(amount.numerator, amount.denominator):f}"
    whole, _, decimals = _rounded(amount, _LINE_PLACES).partition(".")
    decimals = decimals.rstrip("0").ljust(decimals_of(currency), "0")
    return f"{whole}.{decimals}" if decimals else whole


def _rounded(amount: Fraction, places: int) -> str:
    units = (2 * amount.numerator * 10**places + amount.denominator) // (2 * amount.denominator)
    return f"{EXACT.scaleb(units, -places):f}"
