"""The flags that name a period: `--since`, `--until`, `--month` and `--timezone`."""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo
from typing import TYPE_CHECKING, Annotated

import typer

from broker.errors import BadInputError

if TYPE_CHECKING:
    from broker.journal.history import Period

_WHEN = "a date, a time such as 2026-03-01T06:00:00Z (UTC unless it says), or an age such as 24h."
Since = Annotated[str | None, typer.Option(metavar="WHEN", help=f"From this time on: {_WHEN}")]
Until = Annotated[str | None, typer.Option(metavar="WHEN", help="Up to, not including, this time.")]
_YEARS = range(1970, 9999)


def read_zone(name: str) -> tzinfo:
    from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        wanted = "/" + name.strip().lower().replace(" ", "_")
        near = sorted(each for each in available_timezones() if f"/{each.lower()}".endswith(wanted))
        advice = f"did you mean {near[0]}?" if near else "give a name such as Europe/Berlin"
        raise BadInputError(f"--timezone {name[:60]!r} is not a time zone; {advice}") from None


def read_month(text: str, zone: tzinfo) -> "Period":
    from broker.journal.history import Period

    match = re.fullmatch(r"(\d{4})-(0?[1-9]|1[0-2])", text.strip(), re.ASCII)
    if not match or int(match[1]) not in _YEARS:
        raise BadInputError(f"--month {text[:60]!r} must be a year and a month, such as 2026-11")
    first = datetime(int(match[1]), int(match[2]), 1, tzinfo=zone)
    return Period(first.timestamp(), (first + timedelta(days=31)).replace(day=1).timestamp())


def read_period(since: str | None, until: str | None, zone: tzinfo = UTC) -> "Period":
    from broker.journal.history import Period

    period = Period(
        float("-inf") if since is None else _moment("--since", since, zone),
        float("inf") if until is None else _moment("--until", until, zone),
    )
    if period.since > period.until:
        raise BadInputError("--since is later than --until")
    return period


def require_printable(period: "Period") -> None:
    """A bill prints its period, and a date near the ends of the calendar overflows in a zone."""
    low, high = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1900, _YEARS.stop))
    if not low <= period.since <= period.until <= high:
        raise BadInputError(f"--since and --until must be between the years 1900 and {_YEARS[-1]}")


def _moment(flag: str, text: str, zone: tzinfo) -> float:
    from broker.config.units import parse_duration

    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        try:
            return time.time() - parse_duration(text)
        except BadInputError:
            raise BadInputError(f"{flag} {text!r} must be {_WHEN}") from None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        other = moment.replace(fold=1)
        # A date alone means the day's first instant, whatever the clocks did at midnight.
        if moment.utcoffset() != other.utcoffset() and len(text.strip()) > len("2026-11-01"):
            raise BadInputError(
                f"{flag} {text!r} is not one moment in {zone}, where the clocks change then; "
                f"write {moment.isoformat()} or {other.isoformat()}"
            )
    return moment.timestamp()
