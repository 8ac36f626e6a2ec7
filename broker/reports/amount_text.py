"""Revenue and QoE as text, whatever their scale."""

import math


def format_amount(amount: float, *, like: float | None = None) -> str:
    """Four figures, or all of the whole part. With `like`, as many decimals as that would get.

    A limit that is infinite reads "any".
    """
    if math.isinf(amount):
        return "any"
    size = abs(amount if like is None else like)
    if size and not 1e-4 <= size < 1e15:
        return f"{amount:.4g}"
    decimals = max(0, 3 - math.floor(math.log10(size))) if size else 0
    return f"{amount:,.{decimals}f}"


def format_money(amount: float, unit: str | None) -> str:
    """`unit` is a currency, or what `price_unit` gives."""
    return f"{format_amount(amount)} {unit or ''}".rstrip()
