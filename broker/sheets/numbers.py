"""Numbers with either decimal mark, with thousands set apart, and with or without a unit."""

import math
import re
import unicodedata
from collections.abc import Sequence

from broker.sheets.column_readings import Readings
from broker.sheets.header import SECONDS_IN, Column
from broker.sheets.sheet import Sheet


def _number(decimal_mark: str, grouping_mark: str) -> re.Pattern[str]:
    # \udca0 is a no-break space in the Windows code pages.
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping_mark} '\u2019\udca0]\d{{3}})+"
    return re.compile(
        rf"([-+]?)({grouped}|\d*+)(?:[{decimal_mark}](\d*+))?([eE][-+]?\d++)? ?([a-zμ]*+)", re.ASCII
    )


_NUMBER = {"point": _number(".", ","), "comma": _number(",", ".")}
_PLAIN = re.compile(r"\d{1,30}(?:\.\d+)?", re.ASCII).fullmatch
# As Slurm, pandas and PostgreSQL write a duration. `1:30` alone could be hours or minutes.
_DAYS_AND_CLOCK = re.compile(
    r"(?:(\d{1,5})(?:-| days?,? ))?(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d{1,9})?)", re.ASCII
).fullmatch


def split_number(text: str, decimal: str) -> tuple[float, str | None]:
    """Return a cell's number and its unit of time, if it has one."""
    if decimal == "point" and _PLAIN(text):
        return float(text), None
    match = _NUMBER[decimal].fullmatch(unicodedata.normalize("NFKC", text).replace("\u2212", "-"))
    if not match or not (match[2] or match[3]) or (match[5] and match[5] not in SECONDS_IN):
        raise ValueError("is not a number")
    sign, whole, fraction, exponent, unit = match.groups("")
    number = float(f"{sign}{''.join(filter(str.isdigit, whole))}.{fraction}0{exponent}")
    if not math.isfinite(number):
        raise ValueError("is too large")
    return number, unit or None


def _split_duration(text: str, decimal: str) -> tuple[float, str | None]:
    if ":" in text and (match := _DAYS_AND_CLOCK(text)):
        days, hours, minutes, seconds = (
            float(each.replace(",", ".")) for each in match.groups("0")
        )
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds, "s"
    return split_number(text, decimal)


def decimal_marks(sheet: Sheet) -> list[str]:
    return [sheet.form.decimal] if sheet.form.decimal else list(_NUMBER)


def read_durations(
    sheet: Sheet, column: Column, least: float, most: float, bare_unit: str | None = None
) -> Readings:
    """Readings of a column of durations, converted to its unit and held to these limits.

    A cell with no unit has `bare_unit`, or else its heading's.
    """
    place = sheet.places.get(column.name)
    heading_unit = bare_unit or (place.unit if place else None)
    wanted_s = SECONDS_IN[column.unit or "s"]

    def parse(text: str, decimal: str) -> float:
        number, unit = _split_duration(text, decimal)
        unit = unit or heading_unit
        if unit is None:
            raise ValueError(f"has no unit: put one in the heading, as in {column.name}")
        if SECONDS_IN[unit] != wanted_s:
            number = float(f"{number * SECONDS_IN[unit] / wanted_s:.15g}")
        if not least <= number <= most:
            raise ValueError(f"is not between {least:g} and {most:g} {column.unit}")
        return number

    return Readings(sheet, column.name, "decimal", decimal_marks(sheet), parse)


def favoured_decimal(sheet: Sheet, columns: Sequence[Readings]) -> str | None:
    """The mark that some columns prove, for the sake of those that could have either."""
    proven = {column.conventions[0] for column in columns if len(column.conventions) == 1}
    if len(proven) == 1:
        return proven.pop()
    # Where commas separate the cells, `1.250` is not a thousand and more.
    commas_in_doubt = any("," in doubt[1] for column in columns if (doubt := column.doubt()))
    return "point" if sheet.header.separator == "," and not commas_in_doubt else None
