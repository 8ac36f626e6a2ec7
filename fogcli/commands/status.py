"""`fogbroker status`."""

from typing import Any

import typer

from fogcli.options import DEFAULT_HTTP, Http, Json, Region
from fogcli.output import print_json, print_table, printable, unless_the_reader_left
from fogcli.service_status import fetch_status

app = typer.Typer()


@app.command()
def status(http: Http = DEFAULT_HTTP, region: Region = None, as_json: Json = False) -> None:
    """Show a running service's state.

    The exit status is 1 if the service does not answer, or is not ready.
    """
    state = fetch_status(http, region)
    with unless_the_reader_left():
        (print_json if as_json else _describe)(state)
    if not state["ready"]:
        raise typer.Exit(1)


def _describe(state: dict[str, Any]) -> None:
    readiness = "ready" if state["ready"] else f"not ready: {'; '.join(state['not_ready_because'])}"
    print(printable(f"fogbroker {state['version']} is {readiness}"))
    print(", ".join([*state["servers"].values(), f"journal in {state['journal']['kind']}"]))
    if state["configuration"]["error"]:
        print(printable(f"The file on disk is refused: {state['configuration']['error']}"))
    for name, region in state["regions"].items():
        print(f"\n{name}: {region['policy']} policy, {region['deadlines']} deadlines")
        if not region["owned"]:
            print("Not owned by this replica.")
            continue
        decisions = ", ".join(f"{n:,} {outcome}" for outcome, n in region["decisions"].items())
        print(f"Since this process started: {decisions or 'no requests'}")
        print(
            f"Revenue {region['revenue']:,.4f}, against {region['expected_revenue']:,.4f} expected"
        )
        columns = ("name", "state", "free", "leased", "offline")
        rows = ([str(node[column]) for column in columns] for node in region["nodes"])
        print_table(("node", *columns[1:]), rows, left=2)
