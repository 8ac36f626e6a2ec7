"""A price as people read it, with its currency and its period."""

_PERIODS = ((86_400, "d"), (3600, "h"), (60, "m"), (1, "s"))


def price_unit(currency: str | None, period_s: float | None) -> str:
    """Such as `EUR/h`, `EUR/15m` or `EUR`. It is empty for a bare number that is paid once."""
    if period_s is None:
        return currency or ""
    length_s, unit = next((each for each in _PERIODS if period_s % each[0] == 0), _PERIODS[-1])
    count = "" if period_s == length_s else f"{period_s / length_s:g}"
    return f"{currency or ''}/{count}{unit}"
