"""Prices and amounts as people read them, which is never with an exponent."""

import math
from decimal import ROUND_CEILING, Context, Decimal

_PERIODS = ((86_400, "d"), (3600, "h"), (60, "m"), (1, "s"))
_PRICE_FIGURES = 6


def format_price(
    price: float,
    currency: str | None = None,
    period_s: float | None = None,
    *,
    round_up: bool = False,
) -> str:
    """Up to six figures and the unit, such as `0.00000396825 EUR/h`.

    With `round_up`, the number is one that a request can give as its `max_price`, and be granted.
    """
    exact = Decimal(repr(float(price)))
    figures = max(_PRICE_FIGURES, exact.adjusted() + 1)
    rounded = Context(figures, ROUND_CEILING if round_up else None).normalize(exact)
    return f"{rounded:f} {price_unit(currency, period_s)}".rstrip()


def price_unit(currency: str | None, period_s: float | None) -> str:
    """Such as `EUR/h`, `EUR/15m` or `EUR`. It is empty for a bare number that is paid once."""
    if period_s is None:
        return currency or ""
    length_s, unit = next((each for each in _PERIODS if period_s % each[0] == 0), _PERIODS[-1])
    count = "" if period_s == length_s else format_price(period_s / length_s)
    return f"{currency or ''}/{count}{unit}"


def format_amount(amount: float, *, like: float | None = None) -> str:
    """For a column or a total: four figures, or all of the whole part.

    With `like`, it has as many decimals as that would get. A limit that is infinite reads "any".
    """
    if math.isinf(amount):
        return "any"
    size = abs(amount if like is None else like)
    decimals = max(0, 3 - math.floor(math.log10(size))) if 0 < size < math.inf else 0
    return f"{amount:,.{decimals}f}"


def format_money(amount: float, unit: str | None) -> str:
    """`unit` is a currency, or what `price_unit` gives."""
    return f"{format_amount(amount)} {unit or ''}".rstrip()
