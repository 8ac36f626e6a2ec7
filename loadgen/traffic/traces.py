"""A log of requests, read from a CSV or JSON file."""

import math
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from broker.config.vmi_limits import MAX_DELAY_MS, MIN_DELAY_MS
from broker.errors import BadInputError, quoted
from broker.sheets.format import SheetFormat
from broker.sheets.numbers import favoured_decimal, read_durations
from broker.sheets.sheet import Sheet, open_sheet
from broker.sheets.times import ELAPSED, TimeColumn, favoured_date_order
from loadgen.traffic.holds import YEAR_3000, Flags, Holds, listed_lines
from loadgen.traffic.names import NameColumn, NameReader
from loadgen.traffic.trace_columns import COLUMNS, DEADLINE, END, HOLD, NAMES, NO_VALUE, TIME

Floats = NDArray[np.float64]

MAX_REQUESTS = 10_000_000

# Less than the time since 1970, so that a stray 0 among epoch times is caught.
_MAX_YEARS = 40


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
    assumptions: tuple[str, ...] = ()
    """How it was read where it does not say. Any result from it must state these."""
    unfinished: Flags | None = None
    """The requests that were still running when the log ended. Their holds run to that end."""
    names: dict[str, NameColumn] = field(default_factory=dict)
    """Those of the columns `zone`, `service` and `gateway` that it has."""


def read_trace(path: Path, form: SheetFormat | None = None) -> Trace:
    """Read a trace, or raise BadInputError with the line and the cause."""
    with open_sheet(path, COLUMNS, form or SheetFormat(), max_rows=MAX_REQUESTS) as sheet:
        clock: TimeColumn | None = None
        deadlines = read_durations(sheet, DEADLINE, MIN_DELAY_MS, MAX_DELAY_MS)
        holds, lines, skipped = Holds(sheet), array("q"), array("q")
        named = [(at, each.name) for at, each in enumerate(NAMES) if each.name in sheet.places]
        readers = {name: NameReader(sheet, name) for _, name in named}
        for line, (time, date, deadline, hold, start, end, status, *names) in sheet.rows():
            if time.lower() in NO_VALUE:
                if not sheet.form.skip_empty_times:
                    raise sheet.error(line, "time is empty; --skip-empty-times skips such rows")
                skipped.append(line)
                continue
            if date and date != time and ELAPSED.fullmatch(time):
                holds.ends_are_clocks |= bool(ELAPSED.fullmatch(end))
                time, start, end = (_on(date, each) for each in (time, start, end))
            clock = clock or TimeColumn(sheet, TIME.name, time)
            lines.append(line)
            clock.readings.add(line, time)
            if deadline:
                deadlines.add(line, deadline)
            else:
                deadlines.add_value(math.nan)
            holds.add(line, hold, start, end, status)
            for at, name in named:
                readers[name].add(line, names[at])
    if clock is None:
        raise BadInputError(f"{path}: no row has a time")

    clocks = [clock, *holds.time_columns]
    numbers = [deadlines, holds.given, *(each.readings for each in clocks if not each.dated)]
    favoured = favoured_decimal(sheet, numbers), favoured_date_order(clocks)
    values, scale = clock.settle(*favoured)
    order = np.argsort(values, kind="stable")
    times = np.asarray(values)[order]
    origin = None if scale.zero is None else scale.zero + float(times[0]) * scale.unit_s
    if origin is not None and not 0 <= origin < YEAR_3000:
        raise sheet.error(lines[order[0]], "the time is not between the years 1970 and 3000")
    # A Unix time in a float is good to a microsecond, so every spelling is held to that.
    times_s = np.round((times if origin is None else times - times[0]) * scale.unit_s, 6)
    if times_s[-1] > _MAX_YEARS * 365 * 86_400:
        raise BadInputError(
            f"{path}: the times on lines {lines[order[0]]} and {lines[order[-1]]} span more than "
            f"the limit of {_MAX_YEARS} years"
        )
    deadlines_ms = np.asarray(deadlines.settle(*favoured))
    moments_s = np.asarray(values) * scale.unit_s + (scale.zero or 0.0)
    holds_s, unfinished = holds.settle(moments_s, scale, lines, *favoured)
    notes = [*_gaps(sheet, deadlines_ms, holds_s, lines), *holds.notes, *clock.notes]
    assumptions = [*clock.assumptions, *holds.assumptions]
    if skipped:
        rows = (
            "1 row with no time is"
            if len(skipped) == 1
            else f"{len(skipped):,} rows with no time are"
        )
        assumptions.append(f"{rows} skipped: {listed_lines(np.arange(len(skipped)), skipped)}")
    return Trace(
        times_s,
        deadlines_ms[order],
        holds_s[order],
        origin,
        tuple(f"{path}: {note}" for note in notes),
        tuple(assumptions),
        unfinished[order],
        {name: reader.settle(order) for name, reader in readers.items()},
    )


def _on(date: str, time: str) -> str:
    return f"{date} {time}" if ELAPSED.fullmatch(time) else time


def _gaps(
    sheet: Sheet, deadlines_ms: Floats, holds_s: Floats, lines: Sequence[int]
) -> Iterator[str]:
    for column, values in ((DEADLINE, deadlines_ms), (HOLD, holds_s)):
        if column.name in sheet.places or (column is HOLD and END.name in sheet.places):
            if len(empty := np.flatnonzero(np.isnan(values))):
                yield f"{column.name} is empty on {listed_lines(empty, lines)}"
        elif (close := sheet.header.near_miss(column)) is not None:
            flag = sheet.form.setting("column", quoted(f"{column.name}={close}"))
            yield f"the column {quoted(close)} is not read. If it is {column.name}, use {flag}"
