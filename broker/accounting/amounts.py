"""What a lease costs within a period, with no rounding until the last.

Times are whole microseconds and a price is the decimal that its gateway was told, so anyone can
work a bill out again from the ledger.
"""

from decimal import MAX_PREC, Context, Decimal
from fractions import Fraction
from functools import lru_cache

from msgspec import Struct

from broker.accounting.currencies import decimals_of

EXACT = Context(prec=MAX_PREC)
_NEVER_US = 2**63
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
    ended_at: float | None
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
    added_us: int
    """What the minimum adds."""
    price: Decimal
    units: int
    units_per_price: int

    @property
    def amount(self) -> Fraction:
        return Fraction(self.price) * self.units / self.units_per_price


def microseconds(seconds: float) -> int:
    """Rounded as the ledger prints a time."""
    whole = int(seconds)
    return whole * 1_000_000 + round((seconds - whole) * 1e6)


def part_of(
    lease: BilledLease, stop: float, since_us: int = -_NEVER_US, until_us: int = _NEVER_US
) -> Part | None:
    """The part, if any, of a lease whose time held runs to `stop`."""
    began_us = microseconds(lease.granted_at)
    stop_us = microseconds(stop) if stop > lease.granted_at else began_us
    if began_us >= until_us or stop_us < since_us or since_us == until_us:
        return None
    granted, ended, added_us = began_us >= since_us, stop_us < until_us, 0
    from_us, to_us = began_us if granted else since_us, stop_us if ended else until_us
    if lease.period_s is None:
        units, units_per_price = int(granted), 1
    else:
        units_per_price, minimum_us = _terms_us(lease.period_s, lease.minimum_s)
        if ended and stop_us - began_us < minimum_us and lease.ended_at is not None:
            added_us = minimum_us - (stop_us - began_us)
        units = to_us - from_us + added_us
    if not (granted or added_us or to_us > from_us):
        return None
    return Part(from_us, to_us, added_us, Decimal(repr(lease.price)), units, units_per_price)


@lru_cache(maxsize=64)
def _terms_us(period_s: float, minimum_s: float | None) -> tuple[int, int]:
    return microseconds(period_s), microseconds(minimum_s or 0.0)


class Total:
    """A sum of parts. Those with one divisor are added as decimals, far faster than fractions."""

    __slots__ = ("_sums", "held_us", "leases")

    def __init__(self) -> None:
        self.leases = self.held_us = 0
        self._sums: dict[int, Decimal] = {}

    def add(self, part: Part) -> None:
        self.leases += 1
        self.held_us += part.until_us - part.from_us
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
