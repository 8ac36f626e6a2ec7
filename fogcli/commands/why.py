"""`fogbroker why`."""

from typing import Annotated

import typer
from typer import Argument, Option

from broker.errors import BadInputError, RunFailedError
from fogcli.flags.options import DEFAULT_STATE, Json, Region, State
from fogcli.printing.output import note, print_json

app = typer.Typer()

_MOST_LISTED, _MOST_TOLD = 20, 3
"""Each fills about a screen."""


@app.command()
def why(
    any_id: Annotated[
        str | None, Argument(metavar="[ID]", help="A request's id or a lease's.")
    ] = None,
    gateway: Annotated[
        str | None,
        Option(metavar="NAME", help="List its latest requests, or with an ID look only at its."),
    ] = None,
    limit: Annotated[
        int | None,
        Option(
            metavar="COUNT",
            min=1,
            max=10_000,
            help=f"The most requests to show: {_MOST_LISTED} in a list, {_MOST_TOLD} with an ID.",
        ),
    ] = None,
    state: State = DEFAULT_STATE,
    region: Region = None,
    as_json: Json = False,
) -> None:
    """Tell what became of a request or a lease, and why.

    The exit status is 1 if the journal has no record of it.
    """
    import asyncio

    from broker.accounting.request_story import Stories, tell
    from broker.journal.choose_database import database_at
    from fogcli.printing.stories import print_list, print_stories

    if any_id is None and gateway is None:
        raise BadInputError("give a request's or a lease's id, or --gateway NAME")
    try:
        f"{any_id}{gateway}".encode()
    except UnicodeError:
        raise BadInputError("the id and the gateway's name must be UTF-8 text") from None
    most = limit or (_MOST_LISTED if any_id is None else _MOST_TOLD)

    async def run() -> Stories:
        async with database_at(state, writable=False) as database:
            return await tell(database, any_id=any_id, gateway=gateway, region=region, most=most)

    stories = asyncio.run(run())
    if as_json:
        print_json(stories)
    elif stories.requests:
        (print_list if any_id is None else print_stories)(stories.requests)
    for line in stories.notes:
        note(line)
    if not stories.requests:
        what = "request" if any_id is None else f"request or lease {any_id[:128]!r}"
        whose = "" if gateway is None else f" of the gateway {gateway[:128]!r}"
        raise RunFailedError(
            f"the journal has no {what}{whose}; quotes, invalid requests and those that were "
            "answered `overloaded` are never recorded"
        )
