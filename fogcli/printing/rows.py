"""Printing a stream of records as CSV or as a JSON array, however many there are."""

import csv
import io
import sys
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import contextmanager
from decimal import Decimal

import msgspec

from broker.sheets.text import without_formulas
from fogcli.printing.output import printable, unless_the_reader_left


async def print_rows(
    kind: type[msgspec.Struct],
    rows: AsyncIterator[msgspec.Struct],
    *,
    as_json: bool,
    not_in_csv: Collection[str] = (),
) -> bool:
    """Return whether there were any."""
    # Any error in the request comes before the first line of output.
    first = await anext(rows, None)
    with _printing():
        if as_json:
            await _print_array(first, rows)
            sys.stdout.write("\n")
        else:
            columns = [name for name in kind.__struct_fields__ if name not in not_in_csv]
            await _print_csv(columns, first, rows)
    return first is not None


async def print_object(
    key: str, rows: AsyncIterator[msgspec.Struct] | None, rest: Callable[[], dict[str, object]]
) -> None:
    """JSON with the rows, if any, under `key`, and then what is known once they have been read."""
    first = None if rows is None else await anext(rows, None)
    with _printing():
        sys.stdout.write("{")
        if rows is not None:
            sys.stdout.write(f'\n  "{key}": ')
            await _print_array(first, rows)
            sys.stdout.write(",")
        print(msgspec.json.format(msgspec.json.encode(rest()), indent=2).decode()[1:])


@contextmanager
def _printing() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    with unless_the_reader_left():
        yield


async def _print_array(row: msgspec.Struct | None, rows: AsyncIterator[msgspec.Struct]) -> None:
    separator = "\n"
    sys.stdout.write("[")
    while row is not None:
        sys.stdout.write(separator + msgspec.json.encode(row).decode())
        row, separator = await anext(rows, None), ",\n"
    sys.stdout.write("\n]")


async def _print_csv(
    columns: list[str], row: msgspec.Struct | None, rows: AsyncIterator[msgspec.Struct]
) -> None:
    on_terminal = sys.stdout.isatty()
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    while row is not None:
        values = msgspec.to_builtins(row)
        writer.writerow([_cell(values[name], on_terminal) for name in columns])
        row = await anext(rows, None)


def _cell(value: object, on_terminal: bool) -> object:
    if isinstance(value, float) and "e" in repr(value):
        return f"{Decimal(repr(value)):f}"
    if not isinstance(value, str):
        return value
    return without_formulas(printable(value) if on_terminal else value)
