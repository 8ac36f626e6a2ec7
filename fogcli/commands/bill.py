"""`fogbroker bill`."""

from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
from typer import Option

from broker.errors import BadInputError
from fogcli.flags.options import DEFAULT_STATE, Json, Region, State
from fogcli.flags.periods import Until, read_month, read_period, read_zone, require_printable
from fogcli.printing.output import note

if TYPE_CHECKING:
    from broker.accounting.bill import Bill, LeaseRow

app = typer.Typer()

_Row = TypeVar("_Row")
_SINCE = "From this time on: a date, a time such as 2026-03-01T06:00, or an age such as 24h."


@app.command()
def bill(
    state: State = DEFAULT_STATE,
    month: Annotated[str | None, Option(metavar="YYYY-MM", help="The month to bill.")] = None,
    since: Annotated[str | None, Option(metavar="WHEN", help=_SINCE)] = None,
    until: Until = None,
    timezone: Annotated[
        str, Option(metavar="ZONE", help="That of the month and the times, such as Europe/Berlin.")
    ] = "UTC",
    account: Annotated[str | None, Option(metavar="NAME", help="One account's.")] = None,
    region: Region = None,
    leases: Annotated[bool, Option("--leases", help="A line for each lease.")] = False,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write an HTML statement too.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print what each account owes for a period, as CSV.

    The exit status is 1 if leases of the period have been deleted.
    """
    import asyncio

    from broker.accounting.bill import Bill
    from broker.accounting.statement import write_statement
    from broker.journal.choose_database import database_at
    from broker.reports.files import check_output

    zone = read_zone(timezone)
    if month is not None and since is None and until is None:
        period = read_month(month, zone)
    elif month is None and since is not None and until is not None:
        period = read_period(since, until, zone)
        require_printable(period)
    else:
        raise BadInputError("give either --month, such as 2026-11, or both --since and --until")
    check_output(report, Path(state).expanduser())

    async def run() -> Bill:
        async with database_at(state, writable=False) as database:
            made = Bill(database, period, zone, region=region, account=account)
            lines = made.lines() if leases else None
            if lines is None:
                await made.add_up()
            if report is not None:
                listed = None if lines is None else await _listed(lines)
                write_statement(report, made, listed)
                lines = None if listed is None else _each(listed)
            await _print(made, lines, as_json=as_json)
            return made

    made = asyncio.run(run())
    if not made.totals:
        whose = "" if account is None else f" of the account {account!r}"
        note(f"No lease{whose} is recorded in this period.")
    for line in made.notes():
        note(line)
    if report is not None:
        note(f"Wrote {report}")
    if made.status == "incomplete":
        raise typer.Exit(1)


async def _print(made: "Bill", lines: "AsyncIterator[LeaseRow] | None", *, as_json: bool) -> None:
    from broker.accounting.bill import AccountRow, LeaseRow
    from fogcli.printing.rows import print_object, print_rows

    if as_json:
        await print_object("leases", lines, lambda: _summary(made))
    elif lines is not None:
        await print_rows(LeaseRow, lines, as_json=False)
    else:
        await print_rows(AccountRow, _each(made.accounts()), as_json=False)


def _summary(made: "Bill") -> dict[str, object]:
    return {
        "since": made.local(made.period.since),
        "until": made.local(made.period.until),
        "timezone": str(made.zone),
        "status": made.status,
        "provisional": bool(made.may_change),
        "notes": made.notes(),
        "accounts": made.accounts(),
    }


async def _listed(lines: "AsyncIterator[LeaseRow]") -> "list[LeaseRow]":
    from broker.accounting.statement import MOST_LINES

    listed = []
    async for line in lines:
        listed.append(line)
        if len(listed) > MOST_LINES:
            raise BadInputError(
                f"a statement lists at most {MOST_LINES:,} leases: choose an --account or a "
                "shorter period, or leave out --leases or --report"
            )
    return listed


async def _each(rows: list[_Row]) -> AsyncIterator[_Row]:
    for row in rows:
        yield row
