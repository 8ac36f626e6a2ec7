"""`fogbroker demand`: what a region has learnt."""

import typer

from fogcli.flags import options
from fogcli.printing.output import note, print_json

app = typer.Typer()


@app.command()
def demand(
    state: options.State = options.DEFAULT_STATE,
    region: options.Region = None,
    json: options.Json = False,
) -> None:
    """Print what a region has learnt, as a demand table."""
    import asyncio

    from broker.journal.choose_database import database_at
    from fogsim.fitting.learnt import Learnt, learnt_by

    async def read() -> Learnt:
        async with database_at(state, writable=False) as database:
            return await learnt_by(database, region)

    learnt = asyncio.run(read())
    for warning in learnt.warnings:
        note(f"warning: {warning}")
    if json:
        print_json(learnt)
    else:
        print(learnt.toml, end="")
