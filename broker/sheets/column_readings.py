"""A column read under several conventions at once, until the file leaves only one standing."""

import re
from array import array
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from broker.errors import quoted
from broker.sheets.sheet import Sheet

# Whole numbers and ISO dates need reading only once.
_NEVER_IN_DOUBT = re.compile(r"\d+$|\d{4}-\d\d-").match


class Readings:
    """`1,250` and `03/04/2026` each have two values, and a later row may show which is meant.

    `parse` takes a cell and a convention. Its ValueError says what the cell is not.
    """

    def __init__(
        self,
        sheet: Sheet,
        heading: str,
        setting: str,
        conventions: Iterable[str],
        parse: Callable[[str, str], float],
    ) -> None:
        self._sheet = sheet
        self._heading = heading
        self._setting = setting
        self._parse = parse
        self._values = {convention: array("d") for convention in conventions}
        self._ruled_out: dict[str, int] = {}
        self._doubts: dict[frozenset[str], tuple[int, str]] = {}

    @property
    def conventions(self) -> list[str]:
        """Those under which every cell so far could be read."""
        return list(self._values)

    def add(self, line: int, text: str) -> None:
        if not text:
            raise self._sheet.error(line, f"{self._heading} is empty")
        if _NEVER_IN_DOUBT(text):
            with suppress(ValueError):
                self.add_value(self._parse(text, next(iter(self._values))))
                return
        read: dict[str, float] = {}
        cause = None
        for convention, values in self._values.items():
            try:
                read[convention] = value = self._parse(text, convention)
                values.append(value)
            except ValueError as error:
                cause = cause or str(error)
        if not read:
            cause = self._conflict(text) or cause
            raise self._sheet.error(line, f"{self._heading}: {quoted(text)} {cause}")
        if cause:
            for convention in self._values.keys() - read.keys():
                del self._values[convention]
                self._ruled_out[convention] = line
        if len(read) > 1 and len(set(read.values())) > 1:
            for pair in ((one, other) for one in read for other in read if read[one] < read[other]):
                self._doubts.setdefault(frozenset(pair), (line, text))

    def add_value(self, value: float) -> None:
        for values in self._values.values():
            values.append(value)

    def doubt(self) -> tuple[int, str] | None:
        """The first cell on which the conventions that are still standing disagree."""
        standing = self._values.keys()
        return min((cell for pair, cell in self._doubts.items() if pair <= standing), default=None)

    def settle(self, *favoured: str | None) -> Sequence[float]:
        doubt = self.doubt()
        if doubt is None:
            return next(iter(self._values.values()))
        for convention in favoured:
            if convention in self._values:
                return self._values[convention]
        choices = " or ".join(self._sheet.form.setting(self._setting, c) for c in self._values)
        raise self._sheet.error(
            doubt[0],
            f"{self._heading}: {quoted(doubt[1])} is ambiguous, and no other row settles the "
            f"{self._setting.replace('-', ' ')}. Say which is meant with {choices}",
        )

    def _conflict(self, text: str) -> str | None:
        for convention, line in self._ruled_out.items():
            try:
                self._parse(text, convention)
            except ValueError:
                continue
            return f"is not written the same way as the value on line {line}"
        return None
