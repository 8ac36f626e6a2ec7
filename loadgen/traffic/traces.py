"""A log of requests, read from a CSV file."""

import math
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from broker.config.fleet import MAX_DELAY_MS, MIN_DELAY_MS
from broker.config.units import MAX_DURATION_S
from broker.errors import BadInputError
from broker.sheets.format import SheetFormat
from broker.sheets.header import Column
from broker.sheets.numbers import favoured_decimal, read_durations
from broker.sheets.sheet import Sheet, open_sheet
from broker.sheets.text import quoted
from broker.sheets.times import ELAPSED, TimeColumn

Floats = NDArray[np.float64]

MAX_REQUESTS = 10_000_000

_TIME_HEADINGS = (
    "time timestamp datetime arrivaltime arrival requesttime eventtime starttime "
    "epoch epochtime unixtime unixtimestamp ts t date"
)
_TIME = Column("time", tuple(_TIME_HEADINGS.split()), required=True, unit="s")
_DATE = Column("date", ("date",))
_DEADLINE = Column("deadline_ms", ("deadline",), unit="ms")
_HOLD = Column("hold_s", ("hold", "holdtime", "holdingtime"), unit="s")
COLUMNS = (_TIME, _DATE, _DEADLINE, _HOLD)

# Less than the time since 1970, so that a stray 0 among epoch times is caught.
_MAX_YEARS = 40
_YEAR_3000 = 32_503_680_000
_NO_HOLD = ("", "na", "n/a", "null", "none")


@dataclass(frozen=True)
class Trace:
    """Requests in order of arrival. NaN stands for a deadline or a hold that is not given."""

    times_s: Floats
    deadlines_ms: Floats
    holds_s: Floats
    origin: float | None
    """For timestamps, the Unix time of the first request, from which `times_s` counts."""
    notes: tuple[str, ...] = ()
    """What the user should be told about the file."""


def read_trace(path: Path, form: SheetFormat | None = None) -> Trace:
    """Read a trace, or raise BadInputError with the line and the cause."""
    with open_sheet(path, COLUMNS, form or SheetFormat(), max_rows=MAX_REQUESTS) as sheet:
        clock: TimeColumn | None = None
        deadlines = read_durations(sheet, _DEADLINE, MIN_DELAY_MS, MAX_DELAY_MS)
        holds = read_durations(sheet, _HOLD, 0, MAX_DURATION_S)
        lines = array("q")
        for line, (time, date, deadline, hold) in sheet.rows():
            if date and date != time and ELAPSED.fullmatch(time):
                time = f"{date} {time}"
            clock = clock or TimeColumn(sheet, sheet.places["time"], time)
            lines.append(line)
            clock.readings.add(line, time)
            if deadline:
                deadlines.add(line, deadline)
            else:
                deadlines.add_value(math.nan)
            if hold.lower() in _NO_HOLD:
                holds.add_value(math.nan)
            else:
                holds.add(line, hold)
    assert clock is not None, "a sheet with no rows is refused"

    decimal = favoured_decimal(sheet, [deadlines, holds, *clock.numbers])
    values, unit_s, zero = clock.settle(decimal)
    order = np.argsort(values, kind="stable")
    times = np.asarray(values)[order]
    origin = None if zero is None else zero + float(times[0]) * unit_s
    if origin is not None and not 0 <= origin < _YEAR_3000:
        raise sheet.error(lines[order[0]], "the time is not between the years 1970 and 3000")
    # A Unix time in a float is good to a microsecond, so every spelling is held to that.
    times_s = np.round((times if zero is None else times - times[0]) * unit_s, 6)
    if times_s[-1] > _MAX_YEARS * 365 * 86_400:
        raise BadInputError(
            f"{path}: the times on lines {lines[order[0]]} and {lines[order[-1]]} span more than "
            f"the limit of {_MAX_YEARS} years"
        )
    deadlines_ms, holds_s = (np.asarray(column.settle(decimal)) for column in (deadlines, holds))
    notes = [
        *_gaps(sheet, _DEADLINE, deadlines_ms, lines),
        *_gaps(sheet, _HOLD, holds_s, lines),
        *clock.notes,
    ]
    return Trace(
        times_s, deadlines_ms[order], holds_s[order], origin, tuple(f"{path}: {n}" for n in notes)
    )


def _gaps(sheet: Sheet, column: Column, values: Floats, lines: "array[int]") -> list[str]:
    if column.name not in sheet.places:
        close = sheet.header.near_miss(column)
        if close is None:
            return []
        flag = sheet.form.setting("column", quoted(f"{column.name}={close}"))
        return [f"the column {quoted(close)} is not read. If it is {column.name}, use {flag}"]
    empty = np.flatnonzero(np.isnan(values))
    if not len(empty):
        return []
    listed = ", ".join(str(lines[row]) for row in empty[:5])
    more = f" and {len(empty) - 5:,} more" if len(empty) > 5 else ""
    return [f"{column.name} is empty on line{'s' if len(empty) > 1 else ''} {listed}{more}"]
