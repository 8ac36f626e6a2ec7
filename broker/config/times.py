"""The keys of the configuration that hold a duration or a moment."""

from datetime import datetime

from broker.config.units import format_duration, parse_duration
from broker.errors import BadInputError
from fogwire.toml.section import Section, describe, to_text


def read_duration(section: Section, key: str, least_s: float = 0.001) -> float | None:
    seconds = section.read(key, lambda value: parse_duration(to_text(value, "30s")))
    if seconds is not None and seconds < least_s:
        raise section.error(key, f"must be at least {format_duration(least_s)}")
    return seconds


def to_unix_time(value: object) -> float:
    try:
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        moment = None
    if not isinstance(moment, datetime) or moment.tzinfo is None or not 1970 <= moment.year < 3000:
        raise BadInputError(
            "must be a date from 1970 on, with a time and a zone, such as 2026-01-01T06:00:00Z, "
            f"not {describe(value)}"
        )
    return moment.timestamp()
