"""The entry point: it gathers the subcommands and turns errors into exit statuses."""

import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from broker.errors import BadInputError, RunFailedError
from fogcli.commands import (
    bill,
    check,
    demand,
    demo,
    fit,
    init,
    journal,
    leases,
    load,
    nodes,
    paper,
    serve,
    simulate,
    status,
    table,
    watch,
    why,
)
from fogcli.printing.output import escape_what_cannot_be_printed, note, unless_the_reader_left
from fogwire.errors import LinkError, SettingsError


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            with unless_the_reader_left():
                return super().invoke(ctx)
        except typer.BadParameter as error:
            # The library that checks flags puts the name of its exception first.
            error.message = error.message.removeprefix("Value error, ")
            raise


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# In the order in which a new user meets them.
for module in (
    *(demo, init, check, table, serve, status, nodes, leases, watch, why),
    *(load, simulate, fit, demand, paper, bill, journal),
):
    app.add_typer(module.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("fogbroker", version("fogbroker"))
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Allocate and price fog VMIs for IoT requests with deadlines."""


def main() -> None:
    escape_what_cannot_be_printed()
    try:
        app(prog_name="fogbroker")
    except (BadInputError, SettingsError) as error:
        note(f"error: {error}")
        sys.exit(2)
    except (RunFailedError, LinkError) as error:
        note(f"error: {error}")
        sys.exit(1)
