"""A region's fleet from a shell: `nodes`, `drain` and `undrain`."""

import functools
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from broker.errors import BadInputError, RunFailedError
from fogcli.flags import options
from fogcli.flags.clients import duration_s, one_server, run_client
from fogcli.flags.groups import flag_group
from fogcli.node_tables import print_nodes
from fogcli.printing.output import note, print_json, printable, unless_the_reader_left
from fogcli.service_status import fetch_status

if TYPE_CHECKING:
    from fogwire.messages import Holding
    from fogwire.operators.operator_link import OperatorLink

app = typer.Typer()

_REMIND_EVERY_S = 10.0
_MOST_NAMED = 5


@app.command()
def nodes(
    http: options.Http = options.DEFAULT_HTTP,
    region: options.Region = None,
    vmis: Annotated[
        bool, Option("--vmis", help="List each VMI, with its address and services.")
    ] = False,
    json: options.Json = False,
) -> None:
    """List each node with its state, delays, zones, services, leases and faults."""
    regions = fetch_status(http, region)["regions"]
    owned = {name: each for name, each in regions.items() if each["owned"]}
    for name in sorted(regions.keys() - owned.keys()):
        note(f"{name} is not owned by the replica at {http}; ask its owner with --http")
    if not owned:
        raise typer.Exit(1)
    with unless_the_reader_left():
        if json:
            keys = ("nodes", "refused_announcements")
            print_json({"regions": {n: {k: each[k] for k in keys} for n, each in owned.items()}})
        else:
            print_nodes(owned, by_vmi=vmis)


class _Target:
    """The node that a command is about, and how to reach its broker."""

    def __init__(
        self,
        node: Annotated[str, Argument(metavar="NODE", help="The node's name.")],
        region: Annotated[
            str | None,
            Option(metavar="NAME", help="Its region. By default, the service at --http is asked."),
        ] = None,
        mqtt: options.Mqtt = None,
        kafka: options.Kafka = None,
        topic_prefix: options.TopicPrefix = None,
        http: options.Http = options.DEFAULT_HTTP,
        timeout: Annotated[
            str, Option(metavar="DURATION", help="How long to wait for an answer.")
        ] = "10s",
        json: options.Json = False,
    ) -> None:
        self.node, self._json = node, json
        self._server = one_server(mqtt, kafka, topic_prefix)
        self._timeout_s = duration_s("--timeout", timeout)
        self._region = region or _region_of(node, http)

    def connection(self) -> "OperatorLink":
        from fogwire.operators.operator_link import OperatorLink

        return OperatorLink(self._server, self._region, self.node, self._timeout_s)

    def report(self, sentence: str, *, cordoned: bool, leases: int, ended: int = 0) -> None:
        if self._json:
            names = {"region": self._region, "node": self.node}
            print_json(names | {"cordoned": cordoned, "leases": leases, "ended": ended})
        else:
            print(sentence)


def _region_of(node: str, http: str) -> str:
    try:
        regions = fetch_status(http)["regions"]
    except RunFailedError as error:
        raise BadInputError(f"give the node's --region, since {error}") from None
    # A region that another replica owns does not list its nodes, and may have this one.
    possible = [
        name
        for name, region in regions.items()
        if not region["owned"] or any(each["name"] == node for each in region["nodes"])
    ]
    if not possible:
        raise BadInputError(f"no region has a node {node!r}; `fogbroker nodes` lists them")
    if len(possible) > 1:
        raise BadInputError(f"give the node's --region: it may be in {' or '.join(possible)}")
    return str(possible[0])


@app.command()
@flag_group("target", _Target)
def drain(
    wait: Annotated[bool, Option("--wait", help="Return when the node is empty.")] = False,
    deadline: Annotated[
        str | None,
        Option(metavar="DURATION", help="Wait this long, and then end the leases that are left."),
    ] = None,
    *,
    target: _Target,
) -> None:
    """Cordon a node: it keeps its leases, and gets no more until `undrain`."""
    from fogwire.operators.cordons import set_cordon, wait_for_workers, wait_until_empty

    deadline_s = None if deadline is None else duration_s("--deadline", deadline, or_zero=True)

    async def run() -> tuple[int, int]:
        ended = []
        async with target.connection() as operator:
            await set_cordon(operator, True)
            if wait or deadline_s is not None:
                ended = await wait_until_empty(operator, deadline_s, _progress(target.node))
                stopping = f"{target.node} has no leases; waiting for its workers to stop"
                await wait_for_workers(operator, functools.cache(lambda: note(stopping)))
            return len(operator.holdings.leases), len(ended)

    left, ended = run_client(run())
    sentence = f"{target.node} is cordoned, and {f'holds {_leases(left)}' if left else 'empty'}"
    if ended:
        sentence += f": {_leases(ended)} ended at the deadline"
    target.report(sentence, cordoned=True, leases=left, ended=ended)


@app.command()
@flag_group("target", _Target)
def undrain(target: _Target) -> None:
    """Lift a node's cordon, so that it is for sale whenever it is up."""
    from fogwire.operators.cordons import set_cordon

    async def run() -> int:
        async with target.connection() as operator:
            await set_cordon(operator, False)
            return len(operator.holdings.leases)

    target.report(f"{target.node} has no cordon", cordoned=False, leases=run_client(run()))


def _progress(node: str) -> Callable[[list["Holding"]], None]:
    shown, shown_at = 0, 0.0

    def show(left: list["Holding"]) -> None:
        nonlocal shown, shown_at
        if len(left) != shown or time.monotonic() > shown_at + _REMIND_EVERY_S:
            shown, shown_at = len(left), time.monotonic()
            held = ", ".join(f"{each.gateway!r} on {each.vmi}" for each in left[:_MOST_NAMED])
            more = ", ..." if len(left) > _MOST_NAMED else ""
            note(printable(f"{node} is cordoned; waiting for {_leases(shown)}: {held}{more}"))

    return show


def _leases(count: int) -> str:
    return f"{count:,} lease{'' if count == 1 else 's'}"
