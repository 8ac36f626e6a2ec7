"""A trace's columns of names: the zone, the service and the gateway of each request."""

from array import array
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from broker.errors import BadInputError
from broker.sheets.sheet import Sheet
from loadgen.traffic.trace_columns import NO_VALUE

Names = NDArray[np.object_]
"""A name or None for each request."""


@dataclass(frozen=True)
class NameColumn:
    """Many logs have such a column for a purpose of their own, so it is checked only if used."""

    path: str
    first_lines: dict[str, int]
    """Each cell that occurs, in order."""
    places: NDArray[np.intc]
    """For each request, its cell's place among those."""
    unread: str
    """How the user leaves the column unread."""

    def names(self, check: Callable[[str], str], listed: Collection[str] = ()) -> Names:
        """A cell such as `NA` stands for no name, unless the region lists it as one."""
        names: list[str | None] = []
        for cell, line in self.first_lines.items():
            # A spreadsheet puts a quote before text that could pass for a formula.
            name = cell.removeprefix("'")
            try:
                names.append(
                    check(name) if name in listed or name.lower() not in NO_VALUE else None
                )
            except BadInputError as error:
                raise BadInputError(
                    f"{self.path}: line {line}: {error}; {self.unread} leaves the column unread"
                ) from None
        return np.array(names, object)[self.places]


class NameReader:
    def __init__(self, sheet: Sheet, column: str) -> None:
        self._sheet, self._column = sheet, column
        self._numbers: dict[str, int] = {}
        self._lines, self._places = array("q"), array("i")

    def add(self, line: int, cell: str) -> None:
        number = self._numbers.setdefault(cell, len(self._numbers))
        if number == len(self._lines):
            self._lines.append(line)
        self._places.append(number)

    def settle(self, order: NDArray[np.intp]) -> NameColumn:
        return NameColumn(
            str(self._sheet.path),
            dict(zip(self._numbers, self._lines, strict=True)),
            np.asarray(self._places)[order],
            self._sheet.form.setting("column", f"{self._column}="),
        )
