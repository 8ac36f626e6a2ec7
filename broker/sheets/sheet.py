"""A table's rows, read once from top to bottom."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from broker.errors import BadInputError, quoted
from broker.sheets.format import SheetFormat
from broker.sheets.header import (
    SECONDS_IN,
    Column,
    Header,
    Place,
    find_header,
    fold,
    likely_headings,
    match_columns,
)
from broker.sheets.json_rows import is_json, json_rows
from broker.sheets.text import open_text

MAX_LINE_CHARACTERS = 100_000
_HEADER_WITHIN_LINES = 100
"""Far more than any title or preamble takes."""
_KEYS_WITHIN_OBJECTS = 1000
"""Enough to see a key that few objects have, and few enough to hold in memory."""
_SNIFFED_CHARACTERS = 4096
_MOST_LISTED = 500
_REMARKS = ("# ", "```")


class Sheet:
    """`places` has the columns that the file has. `rows` gives the cells of all that were asked."""

    header: Header
    places: dict[str, Place]

    def __init__(
        self, path: Path, text: TextIO, columns: Sequence[Column], form: SheetFormat, max_rows: int
    ) -> None:
        self.path = path
        self.form = form
        self._columns = columns
        self._max_rows = max_rows
        head = text.read(_SNIFFED_CHARACTERS)
        if is_json(head):
            self._begin_json(json_rows(head, text, MAX_LINE_CHARACTERS, self.error))
        else:
            self._begin_csv(self._lines(head, text))

    def error(self, line: int, cause: str) -> BadInputError:
        return BadInputError(f"{self.path}: line {line}: {cause}")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line and trimmed cells, with an empty cell for a column that is absent."""
        width = self._width
        indexes = [
            self.places[column.name].index if column.name in self.places else width
            for column in self._columns
        ]
        count = 0
        for count, (line, cells) in enumerate(self._body, start=1):
            if count > self._max_rows:
                raise self.error(line, f"the file is over the limit of {self._max_rows:,} rows")
            if any(cells[width:]):
                raise self.error(
                    line,
                    f"this row has {len(cells)} cells and the header has {width}. "
                    f"A value that holds {self.header.separator!r} needs quotes around it",
                )
            cells += [""] * (width + 1 - len(cells))
            yield line, [cells[index] for index in indexes]
        if not count:
            raise self.error(self.header.line, "there are no rows under the header")

    def _begin_csv(self, lines: Iterator[str]) -> None:
        top = list(islice(lines, _HEADER_WITHIN_LINES))
        if not any(map(str.strip, top)):
            raise BadInputError(f"{self.path}: the file is empty")
        header = find_header(top, self._columns, self.form)
        self._take_header(header or Header(0, ",", likely_headings(top), {}))
        self._body = self._records(chain(top[self.header.line :], lines))
        self._take_units_row()

    def _begin_json(self, objects: Iterator[tuple[int, dict[str, str]]]) -> None:
        top = list(islice(objects, _KEYS_WITHIN_OBJECTS))
        keys = list(dict.fromkeys(key for _, cells in top for key in cells))
        matches = match_columns(keys, self._columns, self.form)
        self._take_header(Header(top[0][0], ",", keys, matches))
        # A log may have thousands of keys, so a row gets cells only for those that are read.
        read = list(dict.fromkeys(place.heading for place in self.places.values()))
        self.places = {n: replace(p, index=read.index(p.heading)) for n, p in self.places.items()}
        self._width = len(read)
        self._body = self._json_records(chain(top, objects), read)

    def _json_records(
        self, objects: Iterator[tuple[int, dict[str, str]]], read: list[str]
    ) -> Iterator[tuple[int, list[str]]]:
        known = set(self.header.headings)
        unplaced = [column for column in self._columns if column.name not in self.places]
        for line, cells in objects:
            if not cells.keys() <= known:
                late = [key for key in cells if key not in known]
                for places in match_columns(late, unplaced, self.form).values():
                    raise self.error(
                        line,
                        f"{quoted(places[0].heading)} is in none of the first "
                        f"{_KEYS_WITHIN_OBJECTS:,} objects: move this one to the top",
                    )
            yield line, [cells.get(key, "") for key in read]

    def _lines(self, head: str, text: TextIO) -> Iterator[str]:
        first = io.StringIO(head + text.readline(MAX_LINE_CHARACTERS))
        rest = iter(lambda: text.readline(MAX_LINE_CHARACTERS), "")
        for number, line in enumerate(chain(first, rest), 1):
            if len(line) >= MAX_LINE_CHARACTERS:
                raise self.error(number, f"over the limit of {MAX_LINE_CHARACTERS:,} characters")
            yield line

    def _take_header(self, header: Header) -> None:
        chosen = dict(self.form.headings)
        for column in self._columns:
            places = header.matches.get(column.name, [])
            if len(places) > 1:
                twins = " and ".join(quoted(place.heading) for place in places[:2])
                raise self.error(header.line, f"{twins} both mean {column.name}: rename one")
            if not places and (column.required or chosen.get(column.name)):
                seen = [quoted(heading) for heading in header.headings if heading]
                if len(seen) > _MOST_LISTED:
                    seen[_MOST_LISTED:] = [f"and {len(seen) - _MOST_LISTED:,} more"]
                raise BadInputError(
                    f"{self.path}: no column is headed {chosen.get(column.name) or column.name!r}; "
                    f"the headings seem to be {', '.join(seen)}. {self._remedy(column)}"
                )
        self.header = header
        self.places = {name: places[0] for name, places in header.matches.items()}
        self._width = len(header.headings)

    def _remedy(self, column: Column) -> str:
        if self.form.spelling != SheetFormat.spelling:
            return "Add or rename the column"
        return f"Rename it, or use {self.form.setting('column', column.name + '=HEADING')}"

    def _records(self, lines: Iterator[str]) -> Iterator[tuple[int, list[str]]]:
        headings = self.header.headings
        # With a single column, a comma can only be part of a value.
        separator = self.header.separator if len(headings) > 1 else "\t"
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        line = self.header.line + 1
        try:
            for record in reader:
                cells = [cell.strip().strip("\ufeff\x1a") for cell in record]
                # Files that were joined end to end repeat their header.
                if any(cells) and cells != headings and not cells[0].startswith(_REMARKS):
                    yield line, cells
                line = self.header.line + reader.line_num + 1
        except csv.Error as error:
            raise self.error(line, f"a quotation mark is out of place ({error})") from None

    def _take_units_row(self) -> None:
        for line, cells in islice(self._body, 1):
            units: dict[str, Place] = {
                name: replace(place, unit=fold(cells[place.index]))
                for name, place in self.places.items()
                if place.index < len(cells) and fold(cells[place.index])
            }
            # A row of dashes, for "no unit" or as a rule under the header, is no row either.
            is_ruled = not any(map(fold, cells))
            if is_ruled or (units and all(place.unit in SECONDS_IN for place in units.values())):
                self.places.update(units)
            else:
                self._body = chain([(line, cells)], self._body)


@contextmanager
def open_sheet(
    path: Path, columns: Sequence[Column], form: SheetFormat, *, max_rows: int
) -> Iterator[Sheet]:
    with open_text(path, form.encoding) as text:
        yield Sheet(path, text, columns, form, max_rows)
