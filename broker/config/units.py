"""Durations and rates as people write them: `90s`, `1h30m`, `10/h`."""

import re

from broker.errors import BadInputError

SECONDS = {"ms": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86_400.0}
MAX_DURATION_S = 3650 * SECONDS["d"]
MAX_RATE_PER_S = 1e6
MIN_RATE_PER_S = 1e-9

_AMOUNT = r"(\d++\.?\d*+(?:[eE][-+]?\d++)?|\.\d++)"
_TERM = re.compile(rf"\s*+{_AMOUNT}\s*+(ms|s|m|h|d)\s*+", re.ASCII)
_DURATION = re.compile(rf"(?:{_TERM.pattern})++", re.ASCII)
_RATE = re.compile(rf"\s*+{_AMOUNT}\s*+/\s*+(s|m|h|d)\s*+", re.ASCII)


def parse_duration(text: str) -> float:
    """Return seconds, from zero to ten years."""
    if text.strip() == "0":
        return 0.0
    if not _DURATION.fullmatch(text):
        raise BadInputError(
            f"{text[:40]!r} is not a duration: write a number that is not negative and one of "
            'the units ms, s, m, h or d, as in "90s" or "1h30m"'
        )
    seconds = sum(float(amount) * SECONDS[unit] for amount, unit in _TERM.findall(text))
    if seconds > MAX_DURATION_S:
        raise BadInputError(f"{text[:40]!r} is over the limit of 10 years (3650d)")
    return seconds


def parse_rate(text: str) -> float:
    """Return events per second, which may be zero."""
    match = _RATE.fullmatch(text)
    if not match:
        raise BadInputError(
            f"{text[:40]!r} is not a rate: write a number that is not negative and one of "
            'the units /s, /m, /h or /d, as in "10/h"'
        )
    rate = float(match[1]) / SECONDS[match[2]]
    if rate and not MIN_RATE_PER_S <= rate <= MAX_RATE_PER_S:
        raise BadInputError(
            f"{text[:40]!r} is outside the limits of {MIN_RATE_PER_S:g}/s to "
            f"{MAX_RATE_PER_S:,.0f}/s"
        )
    return rate


def format_duration(seconds: float, *, exact: bool = False) -> str:
    """Write a duration to four figures, or exactly, in a form that `parse_duration` reads."""
    for unit, least in (("d", 2), ("h", 1), ("m", 1), ("s", 1)):
        text = f"{seconds / SECONDS[unit]:.4g}"
        if seconds >= least * SECONDS[unit] and not (
            exact and float(text) * SECONDS[unit] != seconds
        ):
            return text + unit
    return f"{seconds:.15g}s" if exact else f"{seconds * 1000:.4g}ms"


def rate_unit(rate_per_s: float) -> str:
    """The shortest unit of time in which at least one event is expected."""
    return next((unit for unit in "smh" if rate_per_s * SECONDS[unit] >= 1), "d")


def format_rate(rate_per_s: float, unit: str | None = None) -> str:
    """Write a rate to four figures, in a form that `parse_rate` reads."""
    unit = unit or rate_unit(rate_per_s)
    return f"{float(f'{rate_per_s * SECONDS[unit]:.4g}'):g}/{unit}"
