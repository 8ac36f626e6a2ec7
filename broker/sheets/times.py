"""A column of times: seconds from a start, epoch numbers, or dates in the usual spellings."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dateutil import parser

from broker.errors import BadInputError, quoted
from broker.sheets.column_readings import Readings
from broker.sheets.format import SheetFormat
from broker.sheets.header import SECONDS_IN, UNIT_NAMES, fold
from broker.sheets.numbers import decimal_marks, split_number
from broker.sheets.sheet import Sheet

_NOT_A_TIME = "is not a date and time, such as 2026-03-04 10:00:00"
_CLOCK = re.compile(
    r"(?<![\d+])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?!\d) ?(?:([ap])\.?m\b\.?)?"
    r" ?(?:(z|utc|gmt)\b)? ?(?:([-+])(\d\d?):?(\d\d)?)?(?: ?\(?((?-i:[A-Z]{3,5}))\b\)?)?",
    re.ASCII | re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{6})", re.ASCII)
_SHORTENED_EPOCH = re.compile(r"1[.,]\d{1,6}[eE]\+?(?:0?9|1[258])", re.ASCII)
ELAPSED = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([AaPp])[Mm])?", re.ASCII)

_EXCEL_DAYS_TO_1970 = 25_569
_EXCEL_2000_TO_2100 = (36_526, 73_051)
# No trace starts ten years into its windows, so a larger number counts from 1970. Its size then
# gives its unit, since each unit puts the years 1980 to 2100 in a range of its own.
_EPOCH_FROM_S = 3650 * 86_400
_EPOCH_UNITS = (("ns", 1e17), ("us", 1e14), ("ms", 1e11))


class Scale(NamedTuple):
    unit_s: float
    """The seconds in each of a column's values."""
    zero: float | None
    """The Unix time of the value 0, if the values are dates."""


class TimeColumn:
    """The first cell decides whether the column holds numbers or dates."""

    def __init__(self, sheet: Sheet, name: str, first_cell: str, *, in_order: bool = True) -> None:
        self._sheet = sheet
        self._place = place = sheet.places[name]
        self._zone = _zone(sheet.form.timezone)
        self._zoned: bool | None = None
        self._in_order, self._last_elapsed_s = in_order, 0.0
        self.dated = not _is_number(first_cell) and not ELAPSED.fullmatch(first_cell)
        self._unit = "s" if ELAPSED.fullmatch(first_cell) else sheet.form.time_unit or place.unit
        self._is_bare = first_cell[-1].isdigit()
        if self.dated:
            orders = [sheet.form.date_order] if sheet.form.date_order else ["dmy", "mdy", "ymd"]
            self.readings = Readings(sheet, name, "date-order", orders, self._timestamp)
        else:
            self.readings = Readings(sheet, name, "decimal", decimal_marks(sheet), self._number)
        self.notes: list[str] = []
        self.assumptions: list[str] = []
        if _SHORTENED_EPOCH.fullmatch(first_cell):
            self.notes.append(
                f"the time {first_cell} has too few digits to tell requests apart; a spreadsheet "
                "does this to long numbers unless their column is formatted as text"
            )

    def settle(
        self, *favoured: str | None, like: Scale | None = None
    ) -> tuple[Sequence[float], Scale]:
        """Bare numbers are on the scale of the column that they are `like`, if there is one."""
        values = self.readings.settle(*favoured)
        if self.dated:
            if not self._zoned and self._sheet.form.timezone is None:
                self._assume("name no zone, and are taken as UTC", "timezone", "ZONE")
            return values, Scale(1.0, 0.0)
        if self._unit == "excel":
            return values, Scale(86_400.0, -_EXCEL_DAYS_TO_1970 * 86_400.0)
        if like is not None and self._unit is None and self._is_bare:
            return values, like
        least = min(values)
        unit = self._unit or next((unit for unit, start in _EPOCH_UNITS if least >= start), "s")
        is_epoch = least * SECONDS_IN[unit] >= _EPOCH_FROM_S
        if self._unit is None and self._is_bare:
            if _EXCEL_2000_TO_2100[0] <= least and max(values) < _EXCEL_2000_TO_2100[1]:
                self._doubt_serial_dates(least)
            else:
                taken = f"have no unit, and are taken as {UNIT_NAMES[unit]}"
                self._assume(taken + " since 1970" * is_epoch, "time-unit", "UNIT")
        return values, Scale(SECONDS_IN[unit], 0.0 if is_epoch else None)

    def _assume(self, what: str, setting: str, value: str) -> None:
        self.assumptions.append(
            f"the times under {quoted(self._place.heading)} {what}; "
            f"{self._sheet.form.setting(setting, value)} names another"
        )

    def _doubt_serial_dates(self, least: float) -> None:
        setting = self._sheet.form.setting
        doubt = f"times such as {least:.10g} may be seconds or a spreadsheet's serial dates"
        choice = f"which with {setting('time-unit', 's')} or {setting('time-unit', 'excel')}"
        if fold(self._place.heading) not in ("time", "t"):
            raise self._sheet.error(self._sheet.header.line, f"{doubt}. Say {choice}")
        self.assumptions.append(f"{doubt}, and are taken as seconds; say {choice}")
        self.notes.append(self.assumptions[-1])

    def _number(self, text: str, decimal: str) -> float:
        if ":" in text and (match := ELAPSED.fullmatch(text)):
            return self._elapsed(match)
        try:
            number, unit = split_number(text, decimal)
        except ValueError:
            raise ValueError("is not a number, as the first row's time is") from None
        if number < 0:
            raise ValueError("is negative")
        return number * SECONDS_IN[unit] / SECONDS_IN.get(self._unit or "s", 1) if unit else number

    def _elapsed(self, match: re.Match[str]) -> float:
        seconds = _hour(match[1], match[4]) * 3600 + int(match[2]) * 60 + _seconds(match[3])
        if self._in_order and self._last_elapsed_s - seconds > 20 * 3600:
            raise ValueError("seems to be on the next day: the times need their dates")
        self._last_elapsed_s = seconds
        return seconds

    def _timestamp(self, text: str, order: str) -> float:
        moment = _moment(text, order, self._sheet.form)
        zoned = moment.tzinfo is not None
        if self._zoned is None:
            self._zoned = zoned
        if zoned != self._zoned and self._sheet.form.timezone is None:
            raise ValueError(
                f"has {'a' if zoned else 'no'} time zone, unlike the rows above. Give the zone of "
                f"those without one, as in {self._sheet.form.setting('timezone', 'UTC')}"
            )
        if zoned:
            return moment.timestamp()
        moment = moment.replace(tzinfo=self._zone)
        if self._zone is not UTC and moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(
                f"is in the hour that {self._zone} repeats or skips when the clocks change. "
                "Write its offset after it, as in +02:00"
            )
        return moment.timestamp()


def favoured_date_order(columns: Sequence[TimeColumn]) -> str | None:
    """The one order, if there is one, in which all of a file's columns of dates can be read."""
    standing = [set(column.readings.conventions) for column in columns if column.dated]
    common = set.intersection(*standing) if standing else set()
    return common.pop() if len(common) == 1 else None


def _zone(name: str | None) -> tzinfo:
    try:
        return UTC if name is None or name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise BadInputError(f"{name!r} is not a time zone, such as Europe/Berlin") from None


def _is_number(text: str) -> bool:
    for decimal in ("point", "comma"):
        try:
            split_number(text, decimal)
        except ValueError:
            continue
        return not _COMPACT.fullmatch(text)
    return False


def _hour(hour: str, half: str | None) -> int:
    if half is None:
        return int(hour)
    if int(hour) > 12:
        raise ValueError(_NOT_A_TIME)
    return int(hour) % 12 + (12 if half.lower() == "p" else 0)


def _seconds(text: str | None) -> float:
    return float((text or "0").replace(",", "."))


def _moment(text: str, order: str, form: SheetFormat) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        text = _COMPACT.sub(r"\1T\2", " ".join(unicodedata.normalize("NFKC", text).split()))
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        # Web server logs join the clock to the year with a colon.
        text = re.sub(r"(/\d{4}):", r"\1 ", text)
    clock = _CLOCK.search(text)
    told = form.date_order is not None
    if clock is None:
        return _day(text, order, told)
    hour, minute, second, half, utc, sign, zone_hours, zone_minutes, abbreviation = clock.groups()
    if abbreviation and not (sign or utc or form.timezone):
        raise ValueError(
            "names its time zone by an abbreviation, and those are ambiguous. "
            f"Give the zone, as in {form.setting('timezone', 'America/New_York')}"
        )
    offset = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    day = _day(
        f"{text[: clock.start()].rstrip('Tt_')} {text[clock.end() :]}".strip(" ,"), order, told
    )
    try:
        return day.replace(
            hour=_hour(hour, half),
            minute=int(minute),
            tzinfo=timezone(-offset if sign == "-" else offset) if sign or utc else None,
        ) + timedelta(seconds=_seconds_of_minute(second))
    except (ValueError, OverflowError):
        raise ValueError(_NOT_A_TIME) from None


def _seconds_of_minute(text: str | None) -> float:
    seconds = _seconds(text)
    if seconds >= 61:  # 60 is a leap second
        raise ValueError(_NOT_A_TIME)
    return seconds


@lru_cache(maxsize=4096)
def _day(text: str, order: str, told: bool) -> datetime:
    try:
        if match := _NUMERIC_DATE.fullmatch(text):
            first, mark, middle, last = match.groups()
            if len(first) == 4:
                order = "ymd"
            elif mark == "." and not told:
                order = "dmy"  # wherever dates have dots, the day comes first
            parts = dict(zip(order, (first, middle, last), strict=True))
            year = {2: "20", 4: ""}[len(parts["y"])] + parts["y"]
            return datetime.fromisoformat(f"{year}-{parts['m']:0>2}-{parts['d']:0>2}")
        # dateutil fills in what is missing, so a date is whole only if two defaults agree.
        one, other = (
            parser.parse(text[:80], default=datetime.fromisoformat(default), ignoretz=True)
            for default in ("2000-01-01", "2004-03-03")
        )
    except (ValueError, KeyError, ArithmeticError):
        raise ValueError(_NOT_A_TIME) from None
    if one != other or not re.search("[A-Za-z]{3}", text) or one.time() != time():
        raise ValueError(_NOT_A_TIME)
    return one
