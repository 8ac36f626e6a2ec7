"""A trace's holds: given outright or as an end, and finished or not when the log ended."""

import math
from array import array
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from broker.config.units import MAX_DURATION_S
from broker.errors import quoted
from broker.sheets.header import UNIT_NAMES, fold
from broker.sheets.numbers import read_durations
from broker.sheets.sheet import Sheet
from broker.sheets.times import Scale, TimeColumn
from loadgen.traffic.trace_columns import END, HOLD, NO_VALUE, START, TIME

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_RUNNING = frozenset(("granted", "running", "r", "live", "active", "started", "inprogress"))
_NO_END = NO_VALUE | {"0", "0.0", "-1", "running", "0000-00-00 00:00:00", "0001-01-01t00:00:00z"}
YEAR_3000 = 32_503_680_000
_LEAST_CUT_OFF = 5
"""Fewer leases than this can end together by chance."""


class _Moments:
    """A column of times that only some rows have."""

    def __init__(self, sheet: Sheet, name: str) -> None:
        self._sheet, self._name = sheet, name
        self._rows = array("q")
        self.column: TimeColumn | None = None

    def add(self, row: int, line: int, text: str) -> None:
        self.column = self.column or TimeColumn(self._sheet, self._name, text, in_order=False)
        self.column.readings.add(line, text)
        self._rows.append(row)

    def seconds(self, count: int, favoured: Sequence[str | None], like: Scale) -> Floats:
        seconds = np.full(count, math.nan)
        if self.column is not None:
            values, scale = self.column.settle(*favoured, like=like)
            seconds[self._rows] = np.asarray(values) * scale.unit_s + (scale.zero or 0.0)
        return seconds


class Holds:
    """`add` each row, and then `settle`."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        places, form = sheet.places, sheet.form
        stated = form.hold_unit or (places[HOLD.name].unit if HOLD.name in places else None)
        time_unit = form.time_unit or places[TIME.name].unit
        self._unit = stated or (time_unit if time_unit and time_unit != "excel" else "s")
        self._may_guess, self._guessed = stated is None, False
        self.given = read_durations(sheet, HOLD, 0, MAX_DURATION_S, self._unit)
        self._has_ends = END.name in places
        self._has_starts = START.name in places and places[START.name] != places[TIME.name]
        self._starts, self._ends = _Moments(sheet, START.name), _Moments(sheet, END.name)
        self._running = bytearray()
        self.ends_are_clocks = False
        """They were given their starts' dates, so one that seems early is on the next day."""
        self.notes: list[str] = []
        self.assumptions: list[str] = []

    @property
    def time_columns(self) -> list[TimeColumn]:
        return [each.column for each in (self._starts, self._ends) if each.column]

    def add(self, line: int, hold: str, start: str, end: str, status: str) -> None:
        row, running = len(self._running), False
        if hold.lower() not in NO_VALUE:
            self.given.add(line, hold)
            self._guessed |= self._may_guess and hold[-1].isdigit() and ":" not in hold
        else:
            self.given.add_value(math.nan)
            if not self._has_starts or start.lower() not in NO_VALUE:
                if end.lower() not in _NO_END or (end in ("0", "0.0") and start == end):
                    self._ends.add(row, line, end)
                else:
                    running = fold(status) in _RUNNING if status else self._has_ends
                if self._has_starts and (running or self._has_ends):
                    self._starts.add(row, line, start)
        self._running.append(running)

    def settle(
        self, times_s: Floats, scale: Scale, lines: Sequence[int], *favoured: str | None
    ) -> tuple[Floats, Flags]:
        """The holds, and which are unfinished. Those run to the log's last moment."""
        count, places = len(times_s), self._sheet.places
        holds_s = np.array(self.given.settle(*favoured))
        starts_s = self._starts.seconds(count, favoured, scale)
        starts_s = np.where(np.isnan(starts_s), times_s, starts_s)
        ends_s = self._ends.seconds(count, favoured, scale)
        if self.ends_are_clocks:
            ends_s[ends_s < starts_s] += 86_400
        # Some logs write the first or the last date that they can for "not yet".
        never = ((ends_s >= YEAR_3000) | (ends_s == 0)) & (scale.zero is not None)
        unfinished = np.array(self._running, bool) | never
        if (ended := ~np.isnan(ends_s) & ~never).any():
            holds_s[ended] = self._checked(np.round(ends_s - starts_s, 6), ended, lines)[ended]
            start = places[START.name if self._has_starts else TIME.name].heading
            end = places[END.name].heading
            self.assumptions.append(f"a hold is {quoted(end)} less {quoted(start)}")
        if self._guessed:
            self.assumptions.append(
                f"the holds under {quoted(places[HOLD.name].heading)} have no unit, and are taken "
                f"as {UNIT_NAMES[self._unit]}; {self._sheet.form.setting('hold-unit', 'UNIT')} "
                "names another"
            )
        ends_s = starts_s + holds_s
        last_s = float(np.nanmax(ends_s, initial=starts_s.max()))
        holds_s[unfinished] = np.round(last_s - starts_s[unfinished], 6)
        sign = "have no end"
        if not unfinished.any():
            sign, unfinished = "end together as the log does", _cut_off(starts_s, ends_s)
        if unfinished.any():
            self.assumptions.append(
                f"{unfinished.sum():,} of {count:,} requests {sign}, and are taken to have been "
                "still running when the log ended"
            )
        return holds_s, unfinished

    def _checked(self, holds_s: Floats, ended: Flags, lines: Sequence[int]) -> Floats:
        """A few ends before their starts are a log's own slips. More are a misreading."""
        wrong = np.flatnonzero(ended & ((holds_s < 0) | (holds_s > MAX_DURATION_S)))
        if not len(wrong):
            return holds_s
        cause = "the end is before the start, or over 10 years after it"
        if len(wrong) > ended.sum() / 10:
            ignore = self._sheet.form.setting("column", "end=")
            raise self._sheet.error(
                lines[wrong[0]],
                f"{cause}. If {quoted(self._sheet.places[END.name].heading)} is not when a "
                f"request ended, leave it unread with {ignore}",
            )
        self.notes.append(f"{cause} on {listed_lines(wrong, lines)}, so no hold is read there")
        holds_s[wrong] = math.nan
        return holds_s


def _cut_off(starts_s: Floats, ends_s: Floats) -> Flags:
    """Some logs give what is unfinished the log's own end, which shows as a pile of ends there."""
    ends_s = np.round(ends_s, 3)
    moments_s, counts = np.unique(ends_s[~np.isnan(ends_s)], return_counts=True)
    if len(counts) > 1:
        pile_s = moments_s[counts.argmax()]
        second, most = np.sort(counts)[-2:]
        piled: Flags = ends_s == pile_s
        is_last = pile_s >= starts_s.max() - 1e-3 and (ends_s > pile_s).sum() < most / 4
        if is_last and most > 3 * second and len(np.unique(starts_s[piled])) >= _LEAST_CUT_OFF:
            return piled
    return np.zeros(len(ends_s), bool)


def listed_lines(rows: NDArray[np.intp], lines: Sequence[int]) -> str:
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"line{'s' * (len(rows) > 1)} {', '.join(str(lines[row]) for row in rows[:5])}{more}"
