"""Finding a table's header among titles and remarks, and our columns in it."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from broker.sheets.format import SheetFormat

_UNITS = (
    ("ns nanos nanoseconds", 1e-9),
    ("us μs usec micros microseconds", 1e-6),
    ("ms msec millis milliseconds", 1e-3),
    ("s sec secs second seconds", 1.0),
    ("m min mins minute minutes", 60.0),
    ("h hr hrs hour hours", 3600.0),
    ("d day days", 86_400.0),
)
SECONDS_IN = {each: seconds for spellings, seconds in _UNITS for each in spellings.split()}
UNIT_NAMES = {each: spellings.split()[-1] for spellings, _ in _UNITS for each in spellings.split()}
_SEPARATORS = ",;\t|"
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+]?\d')


@dataclass(frozen=True)
class Column:
    name: str
    stems: tuple[str, ...]
    """The headings that mean this column, best first: folded, and without a unit."""
    required: bool = False
    unit: str | None = None
    """The unit of time in which its values are wanted, if they have one."""


@dataclass(frozen=True)
class Place:
    """Where a column is in a file, and the unit that the file gives for it."""

    index: int
    heading: str
    unit: str | None


@dataclass(frozen=True)
class Header:
    line: int
    separator: str
    headings: list[str]
    matches: dict[str, list[Place]]
    """For each column that was found, the headings that fit it best. Several are a mistake."""

    def near_miss(self, column: Column) -> str | None:
        """A heading that is not in use and looks like a misspelling of the column's."""
        used = {place.heading for places in self.matches.values() for place in places}
        spare = {fold(heading)[:80]: heading for heading in self.headings if heading not in used}
        close = difflib.get_close_matches(fold(column.name), spare, n=1, cutoff=0.75)
        return spare[close[0]] if close else None


def fold(text: str) -> str:
    """Reduce `Deadline (ms)`, `deadlineMs` and `DEADLINE_MS` to one spelling."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))


def find_header(
    lines: Sequence[str], columns: Sequence[Column], form: SheetFormat
) -> Header | None:
    """Choose the line, and the separator, that name the most columns."""
    best, best_score = None, (False, False, 0, 0)
    for number, line in enumerate(lines, start=1):
        if best_score[:2] == (True, True) and _STARTS_WITH_NUMBER.match(line):
            break
        for separator in _SEPARATORS:
            headings = _headings(line, separator)
            matches = match_columns(headings, columns, form)
            score = (
                all(column.name in matches for column in columns if column.required),
                # A remark such as `Date,2026-03-04` is no header.
                _has_no_number(headings),
                len({places[0].index for places in matches.values()}),
                sum(map(bool, headings)),
            )
            if matches and score > best_score:
                best, best_score = Header(number, separator, headings, matches), score
    return best


def likely_headings(lines: Sequence[str]) -> list[str]:
    """For a message, where no line names a column: the first line that has the most cells."""
    splits = (_headings(line, separator) for line in lines for separator in _SEPARATORS)
    return max(splits, key=lambda cells: sum(map(bool, cells)) * _has_no_number(cells))


def match_columns(
    headings: list[str], columns: Sequence[Column], form: SheetFormat
) -> dict[str, list[Place]]:
    folded = [fold(heading) for heading in headings]
    return {
        column.name: places
        for column in columns
        if (places := _places(column, headings, folded, form))
    }


def _headings(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _has_no_number(cells: list[str]) -> bool:
    return not any(map(_STARTS_WITH_NUMBER.match, cells))


def _places(
    column: Column, headings: list[str], folded: list[str], form: SheetFormat
) -> list[Place]:
    if (chosen := dict(form.headings).get(column.name)) is not None:
        return [
            Place(index, heading, _unit_named_in(heading) or _unit_named_in(column.name))
            for index, heading in enumerate(headings)
            if chosen and folded[index] == fold(chosen)
        ]
    for stem in column.stems:
        places = []
        for index, text in enumerate(folded):
            unit = text.removeprefix(stem).removeprefix("in").removesuffix("utc")
            if text.startswith(stem) and (not unit or (column.unit and unit in SECONDS_IN)):
                places.append(Place(index, headings[index], unit or None))
        if places:
            return [place for place in places if place.unit == column.unit] or places
    return []


def _unit_named_in(heading: str) -> str | None:
    words = re.findall(r"[A-Z]?[^\W_A-Z]+|[A-Z]+", heading)
    return fold(words[-1]) if len(words) > 1 and fold(words[-1]) in SECONDS_IN else None
