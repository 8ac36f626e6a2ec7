"""The flags that say how to read a trace, for every command that takes one."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from broker.errors import BadInputError
from broker.sheets.format import SheetFormat
from fogcli.flags.groups import flag_group
from fogcli.printing.output import note

if TYPE_CHECKING:
    from loadgen.traffic.traces import Trace

TraceFile = Annotated[
    Path | None,
    Option(
        "--trace", metavar="FILE", help="A CSV or JSON log of requests: time, deadline_ms, hold_s."
    ),
]
DateOrder = StrEnum("DateOrder", ["dmy", "mdy", "ymd"])
DecimalMark = StrEnum("DecimalMark", ["point", "comma"])
_UNITS = ["s", "ms", "us", "ns", "m", "min", "h", "d", "seconds", "minutes", "hours", "days"]
TimeUnit = StrEnum("TimeUnit", [*_UNITS, "excel"])  # type: ignore[misc]
HoldUnit = StrEnum("HoldUnit", _UNITS)  # type: ignore[misc]

_COLUMNS = (
    "time",
    "date",
    "deadline_ms",
    "hold_s",
    "start",
    "end",
    "status",
    "zone",
    "service",
    "gateway",
)


def _sheet_format(
    column: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=HEADING",
            help="The trace's heading for a column, such as time, deadline_ms, hold_s or zone.",
        ),
    ] = None,
    date_order: Annotated[
        DateOrder | None, Option(help="How to read a date such as 03/04/2026 in the trace.")
    ] = None,
    decimal: Annotated[
        DecimalMark | None, Option(help="How to read a number such as 1,250 in the trace.")
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The trace's code page, such as cp1251.")
    ] = None,
    time_unit: Annotated[
        TimeUnit | None,
        Option(metavar="UNIT", help="Of times that are numbers: ns, us, ms, s, m, h, d or excel."),
    ] = None,
    hold_unit: Annotated[
        HoldUnit | None, Option(metavar="UNIT", help="Of the trace's holds, where they name none.")
    ] = None,
    skip_empty_times: Annotated[
        bool, Option("--skip-empty-times", help="Skip and count the rows that have no time.")
    ] = False,
    timezone: Annotated[
        str | None,
        Option(metavar="ZONE", help="The zone of timestamps that name none.  [default: UTC]"),
    ] = None,
) -> SheetFormat:
    headings = {}
    for pair in column or ():
        name, equals, heading = pair.partition("=")
        if name not in _COLUMNS or not equals or (name, heading) == ("time", ""):
            raise BadInputError(
                f"--column {pair!r}: write NAME=HEADING, where NAME is one of {', '.join(_COLUMNS)}"
            )
        headings[name] = heading
    return SheetFormat(
        encoding=encoding,
        decimal=decimal and decimal.value,
        date_order=date_order and date_order.value,
        time_unit=time_unit and time_unit.value,
        hold_unit=hold_unit and hold_unit.value,
        skip_empty_times=skip_empty_times,
        timezone=timezone,
        headings=tuple(headings.items()),
    )


with_trace_flags = flag_group("form", _sheet_format)


def load_trace(path: Path, form: SheetFormat) -> "Trace":
    """Read a trace, and tell the user what was noticed in it."""
    from loadgen.traffic.traces import read_trace

    trace = read_trace(path, form)
    for line in trace.notes:
        note(f"note: {line}")
    return trace
