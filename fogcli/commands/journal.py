"""The commands that work on a journal: ledger, trace, audit, backup and migrate."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fogcli.flags.options import DEFAULT_STATE, Json, Region, State
from fogcli.flags.periods import Since, Until, read_period
from fogcli.printing.output import note, print_json, print_table, printable
from fogwire.protocol.price_text import format_amount

if TYPE_CHECKING:
    from broker.journal.history import Period

app = typer.Typer()


@app.command()
def ledger(
    state: State = DEFAULT_STATE,
    region: Region = None,
    gateway: Annotated[str | None, typer.Option(metavar="NAME", help="One gateway's.")] = None,
    account: Annotated[str | None, typer.Option(metavar="NAME", help="One account's.")] = None,
    node: Annotated[str | None, typer.Option(metavar="NAME", help="Those on one node.")] = None,
    request_id: Annotated[str | None, typer.Option(metavar="ID", help="One request's.")] = None,
    live: Annotated[
        bool | None, typer.Option("--live/--ended", help="Only live leases, or only ended ones.")
    ] = None,
    since: Since = None,
    until: Until = None,
    amounts: Annotated[
        bool, typer.Option("--amounts", help="Add the time held, amount, currency and account.")
    ] = False,
    details: Annotated[
        bool,
        typer.Option(
            "--details", help="Add the zone, the service, when it was ready and why it ended."
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Print the leases as CSV, live ones included."""
    import asyncio

    from broker.accounting.ledger import (
        DETAILS,
        ChargedRow,
        LedgerRow,
        Selection,
        deleted_leases_text,
        ledger_rows,
    )
    from broker.journal.choose_database import database_at
    from broker.journal.history import recorded_regions, utc
    from broker.journal.retention import deletion_in
    from fogcli.printing.rows import print_rows

    selection = Selection(
        region=region,
        period=read_period(since, until),
        gateway=gateway,
        account=account,
        node=node,
        request_id=request_id,
        live=live,
    )

    async def run() -> None:
        async with database_at(state, writable=False) as database:
            rows = ledger_rows(database, selection, amounts=amounts)
            kind, hidden = ChargedRow if amounts else LedgerRow, () if details else DETAILS
            found = await print_rows(kind, rows, as_json=as_json, not_in_csv=hidden)
            if request_id is not None and not found:
                asked = printable(shlex.quote(request_id))
                note(f"No such lease. For a declined request, run: fogbroker why {asked}")
            for name in () if live else await recorded_regions(database, region):
                deletion = await deletion_in(database, name)
                if deletion and deletion.until >= selection.period.since:
                    note(f"{deleted_leases_text(name, utc(deletion.until))}.")

    asyncio.run(run())


@app.command()
def trace(
    state: State = DEFAULT_STATE,
    region: Region = None,
    since: Since = None,
    until: Until = None,
    details: Annotated[
        bool, typer.Option("--details", help="Add the zone, the service and the gateway.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Print the requests that were served, as a trace.

    Declined requests are included, as far back as the journal keeps them. `fit`, `simulate` and
    `load` read the result.
    """
    import asyncio

    from broker.accounting.trace import DETAILS, TraceRow, trace_rows
    from broker.journal.choose_database import database_at
    from fogcli.printing.rows import print_rows

    async def run(period: "Period") -> None:
        async with database_at(state, writable=False) as database:
            rows = trace_rows(database, region, period)
            await print_rows(TraceRow, rows, as_json=as_json, not_in_csv=() if details else DETAILS)

    asyncio.run(run(read_period(since, until)))


@app.command()
def audit(state: State = DEFAULT_STATE, region: Region = None, as_json: Json = False) -> None:
    """Decide the journal's requests again, and compare.

    The exit status is 1 if any decision differs from the policy that was in force.
    """
    import asyncio

    from broker.accounting import audit as auditing
    from broker.accounting.ledger import deleted_leases_text
    from broker.journal.choose_database import database_at

    async def run() -> dict[str, auditing.RegionAudit]:
        async with database_at(state, writable=False) as database:
            return await auditing.audit(database, region)

    regions = asyncio.run(run())
    differences = sum(found.difference_count for found in regions.values())
    if as_json:
        checked = sum(found.granted + found.declined for found in regions.values())
        print_json({"checked": checked, "differences": differences, "regions": regions})
    else:
        rows = (
            (
                name,
                f"{r.granted:,}",
                f"{r.declined:,}",
                " and ".join(
                    _revenue(amount, currency)
                    for currency, amount in ((r.currency, r.revenue), *r.other_revenue.items())
                ),
                f"{r.difference_count:,}",
            )
            for name, r in regions.items()
        )
        print_table(("region", "granted", "declined", "revenue", "differences"), rows, left=1)
        for name, found in regions.items():
            if found.deleted_until is not None:
                deleted = deleted_leases_text(name, found.deleted_until)
                print(f"{deleted}. Only what came later is counted.")
            for d in found.differences:
                line = f"{name} {d.at:%Y-%m-%dT%H:%M:%SZ} {d.gateway} {d.request_id}"
                print(printable(f"{line}: recorded {d.recorded}; expected {d.expected}"))
    if differences:
        raise typer.Exit(1)


@app.command()
def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The copy to write.")],
    state: State = DEFAULT_STATE,
) -> None:
    """Copy a SQLite journal, beside a running service too."""
    import asyncio

    from broker.journal.copying import back_up

    asyncio.run(back_up(state, file))
    note(f"Wrote {file}")


@app.command()
def migrate(
    to: Annotated[str, typer.Option(metavar="URL", help="An empty PostgreSQL database.")],
    state: State = DEFAULT_STATE,
    as_json: Json = False,
) -> None:
    """Move a SQLite journal into PostgreSQL.

    Stop the service first. The file is kept, and must not be served again beside the database.
    """
    import asyncio

    from broker.journal import copying

    counts = asyncio.run(copying.migrate(state, to))
    if as_json:
        print_json(counts)
    else:
        print_table(("copied", "rows"), ((k, f"{v:,}") for k, v in counts.items()), left=1)


def _revenue(amount: float, currency: str | None) -> str:
    """Four decimals, or more for an amount that they would hide."""
    return f"{format_amount(amount, like=min(amount or 0.1, 0.1))} {currency or ''}".rstrip()
