"""Leases from a shell: `ask`, `quote`, `renew`, `release`, `leases` and `evict`."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer
from typer import Argument, Option

from broker.errors import BadInputError, RunFailedError
from fogcli.flags import options
from fogcli.flags.clients import NamedRegion, duration_s, one_server, run_client
from fogcli.flags.groups import flag_group
from fogcli.printing.output import note, print_json, print_table
from fogwire.protocol.price_text import format_price

if TYPE_CHECKING:
    from datetime import datetime

    from fogwire import Decline, Gateway, Granted, Quoted, Renewed

app = typer.Typer()

DeadlineMs = Annotated[
    float, Option(min=1e-6, max=1e9, metavar="MS", help="The longest delay that can be borne.")
]
GatewayName = Annotated[str, Option(metavar="NAME", help="The gateway to speak as.")]
MaxPrice = Annotated[
    float | None, Option(min=0, metavar="PRICE", help="Decline rather than pay more.")
]
Prefer = Annotated[
    Literal["speed", "price"], Option(help="With price: the cheapest VMI that is fast enough.")
]
Zone = Annotated[str | None, Option(metavar="NAME", help="Where the gateway stands.")]
ServiceName = Annotated[str | None, Option(metavar="NAME", help="The program to have run.")]
Avoid = Annotated[
    list[str] | None, Option(metavar="NODE", help="A node not to get. May be given up to 8 times.")
]
LeaseId = Annotated[str, Argument(metavar="LEASE_ID")]

_GATEWAY = "shell"
_STARTING = "its worker is still starting"
_NO_ANSWER_MS = 1e9
"""The delay that the broker gives for a VMI that is faulty or out of reach."""

_Result = TypeVar("_Result")


class _Destination:
    """Where a command's message goes, and how its answer is printed."""

    def __init__(
        self,
        region: NamedRegion,
        mqtt: options.Mqtt = None,
        kafka: options.Kafka = None,
        topic_prefix: options.TopicPrefix = None,
        timeout: Annotated[
            str, Option(metavar="DURATION", help="How long to wait for an answer.")
        ] = "10s",
        json: options.Json = False,
    ) -> None:
        self.region = region
        self.server = one_server(mqtt, kafka, topic_prefix)
        self.timeout_s = duration_s("--timeout", timeout)
        self.json = json

    def call(self, name: str, call: Callable[["Gateway"], Awaitable[_Result]]) -> _Result:
        from fogwire import Gateway

        async def connected() -> _Result:
            async with Gateway(self.server, self.region, name, timeout_s=self.timeout_s) as client:
                return await call(client)

        return run_client(connected())


_with_destination = flag_group("to", _Destination)


@app.command()
@_with_destination
def ask(
    deadline_ms: DeadlineMs,
    task: Annotated[str | None, Option(metavar="JSON", help="Passed on to the node.")] = None,
    max_price: MaxPrice = None,
    prefer: Prefer = "speed",
    zone: Zone = None,
    service: ServiceName = None,
    avoid: Avoid = None,
    request_id: Annotated[
        str | None, Option(metavar="ID", help="A repeat of an id gets its first answer again.")
    ] = None,
    gateway: GatewayName = _GATEWAY,
    *,
    to: _Destination,
) -> None:
    """Ask for a VMI. The lease lasts until it is released or expires."""
    import msgspec

    try:
        parsed_task = None if task is None else msgspec.json.decode(task)
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        raise BadInputError(f"""--task must be JSON, such as '{{"job": 7}}': {error}""") from None
    answer = to.call(
        gateway,
        lambda client: client.allocate(
            deadline_ms,
            task=parsed_task,
            max_price=max_price,
            request_id=request_id,
            prefer=prefer,
            zone=zone,
            service=service,
            avoid=avoid or (),
        ),
    )
    _print_offer(answer, to.json)


@app.command()
@_with_destination
def quote(
    deadline_ms: DeadlineMs,
    max_price: MaxPrice = None,
    prefer: Prefer = "speed",
    zone: Zone = None,
    service: ServiceName = None,
    avoid: Avoid = None,
    gateway: GatewayName = _GATEWAY,
    *,
    to: _Destination,
) -> None:
    """Show what a request would get now, without taking it."""
    answer = to.call(
        gateway,
        lambda client: client.quote(
            deadline_ms,
            max_price=max_price,
            prefer=prefer,
            zone=zone,
            service=service,
            avoid=avoid or (),
        ),
    )
    _print_offer(answer, to.json)


@app.command()
@_with_destination
def renew(
    lease_id: LeaseId,
    zone: Annotated[
        str | None, Option(metavar="NAME", help="Where the holder has moved to.")
    ] = None,
    gateway: GatewayName = _GATEWAY,
    *,
    to: _Destination,
) -> None:
    """Start a lease's time to live afresh. This fails if the lease has ended."""
    from fogwire import Renewed
    from fogwire.gateways.requester import describe_ending

    answer = to.call(gateway, lambda client: client.renew(lease_id, zone=zone))
    if to.json:
        print_json(answer)
    if not isinstance(answer, Renewed):
        raise RunFailedError(f"the lease has ended: {_printable(describe_ending(answer))}")
    if not to.json:
        print(f"renewed {answer.lease_id}, which expires {_expiry(answer.expires_at)}")
        _print_health(answer)


@app.command()
@_with_destination
def release(lease_id: LeaseId, gateway: GatewayName = _GATEWAY, *, to: _Destination) -> None:
    """End a lease, as the gateway that holds it."""
    to.call(gateway, lambda client: client.release(lease_id))
    if to.json:
        print_json({"type": "released", "lease_id": lease_id})
    else:
        print(f"released {lease_id}")


@app.command()
@_with_destination
def leases(gateway: GatewayName = _GATEWAY, *, to: _Destination) -> None:
    """List a gateway's live leases."""
    held = to.call(gateway, lambda client: client.leases())
    if to.json:
        print_json({"type": "leases", "leases": held})
    elif held:
        rows = [
            (each.lease_id, each.node, each.vmi, _expiry(each.expires_at), _price(each))
            for each in held
        ]
        print_table(("lease", "node", "vmi", "expires", "price"), rows, left=4)
    else:
        note(f"gateway {gateway} holds no lease")


@app.command()
@_with_destination
def evict(
    node: Annotated[str, Option(metavar="NAME", help="The node that the lease is on.")],
    lease_id: Annotated[str | None, Argument(metavar="LEASE_ID")] = None,
    vmi: Annotated[
        str | None, Option(metavar="NAME", help="End whichever lease holds this VMI.")
    ] = None,
    *,
    to: _Destination,
) -> None:
    """End a stuck lease by speaking for its node. Its gateway is told."""
    if (lease_id is None) == (vmi is None):
        raise BadInputError("name the lease by its id or by --vmi, and not both")
    from fogwire.operators import eviction

    ended = run_client(
        eviction.evict(
            to.server,
            to.region,
            node,
            lambda held: held.lease_id == lease_id or held.vmi == vmi,
            to.timeout_s,
        )
    )
    if to.json:
        print_json(ended)
    else:
        print(f"ended {ended.lease_id}, which {ended.gateway!r} held on {node}/{ended.vmi}")


def _print_offer(answer: "Granted | Quoted | Decline", json: bool) -> None:
    from fogwire import Decline, Granted
    from fogwire.messages import Declined

    if json:
        print_json(Declined(**vars(answer)) if isinstance(answer, Decline) else answer)
    elif isinstance(answer, Decline):
        print(f"declined: {answer.reason}" + ", and sent to the cloud" * bool(answer.fallback))
        _print_hints(answer)
    else:
        late = "" if answer.meets_deadline else ", slower than the deadline"
        offer = f"{answer.node}/{answer.vmi} ({answer.delay_ms:g} ms{late}) for {_price(answer)}"
        if isinstance(answer, Granted):
            print(f"granted {offer}")
            print(f"lease {answer.lease_id} expires {_expiry(answer.expires_at)}")
            if answer.address is not None:
                print(f"send the work to {answer.address}")
            if answer.starting:
                print(_STARTING)
        else:
            print(f"quoted {offer}")


def _print_hints(decline: "Decline") -> None:
    if decline.message is not None:
        print(_printable(decline.message))
    if decline.fastest_ms is not None:
        print(f"fastest free VMI: {decline.fastest_ms:.12g} ms")
    if decline.cheapest_price is not None:
        print(f"with --prefer price: {format_price(decline.cheapest_price, round_up=True)}")


def _print_health(renewed: "Renewed") -> None:
    if renewed.starting:
        print(_STARTING)
    if renewed.at_risk is not None:
        print(f"at risk: {renewed.at_risk}")
    if renewed.degraded_ms is not None:
        answers = renewed.degraded_ms < _NO_ANSWER_MS
        print(f"degraded: {f'{renewed.degraded_ms:g} ms' if answers else 'it does not answer'}")


def _printable(text: str) -> str:
    """A node may have written it, and it must not steer the terminal."""
    return text if text.isprintable() else repr(text)


def _price(offer: "Granted | Quoted") -> str:
    return format_price(offer.price, offer.currency, offer.price_period_s)


def _expiry(moment: "datetime | None") -> str:
    return "never" if moment is None else f"{moment:%Y-%m-%dT%H:%M:%SZ}"
