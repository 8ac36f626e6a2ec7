"""`fogbroker status`."""

from typing import Any

import typer

from fogcli.flags.options import DEFAULT_HTTP, Http, Json, Region
from fogcli.printing.output import print_json, print_table, printable, unless_the_reader_left
from fogcli.service_status import fetch_status, node_cells
from fogwire.protocol.price_text import format_amount, format_money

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
        _describe_region(region)


def _describe_region(region: dict[str, Any]) -> None:
    """The keys that are read with `get` are those that a service of an earlier version lacks."""
    for warning in region.get("warnings", ()):
        print(printable(warning))
    decisions = ", ".join(f"{n:,} {outcome}" for outcome, n in region["decisions"].items())
    print(f"Since this process started: {decisions or 'no requests'}")
    earned = format_money(region["revenue"], region.get("currency"))
    print(f"Revenue {earned}, against {format_amount(region['expected_revenue'])} expected")
    for currency, amount in region.get("revenue_in_other_currencies", {}).items():
        print(f"Revenue under earlier billing {format_money(amount, currency)}")
    if "plan" in region:
        demand, changed_at = region["demand"], region["plan"]["changed_at"][:19]
        source = f"learnt from {demand['requests']:,} requests" if demand["learning"] else "given"
        print(f"{region['vmis_in_service']:,} VMIs in service")
        print(f"The demand is {source}, and the plan last changed at {changed_at}Z")
    if region["nodes"]:
        headings = ("node", "state", "free", "leased", "offline", "delay ms")
        print_table(headings, map(node_cells, region["nodes"]), left=2)
    for kind in ("zone", "service"):
        if by_name := region.get(f"{kind}s"):
            columns = ("free", "leased", "offline", "granted", "declined")
            rows = ([name, *(f"{each[c]:,}" for c in columns)] for name, each in by_name.items())
            print()
            print_table((kind, *columns), rows, left=1)
