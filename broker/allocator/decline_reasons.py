"""Why a request got no VMI, and what would get one now.

A hint is never worked out by a rule of its own. The request that it describes is judged, in the
same state, and the hint is given only if that one is granted.
"""

import math
from collections.abc import Iterator
from decimal import ROUND_CEILING, Context, Decimal
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from broker.allocator.inventory import Inventory, Need, Sale
from broker.config.model import Billing, Vmi, named_service
from broker.config.vmi_limits import MAX_DELAY_MS
from fogwire.messages import DEFAULT_SERVICE, Declined
from fogwire.protocol.price_text import format_price

_ROUNDED_UP = Context(prec=3, rounding=ROUND_CEILING)

Obstacle = Literal[
    "other_service", "out_of_reach", "reserved", "faulty", "off_sale", "too_slow", "leased",
    "avoided", "too_dear",
]  # fmt: skip


class Standing(Struct, frozen=True):
    """How one VMI stood to one request. With no obstacle, the request could have had it."""

    vmi: Vmi
    obstacle: Obstacle | None
    delay_ms: float | None
    price: float | None
    detail: str | None = None
    """Its fault, its holder, or why it was off sale."""


def standings(inventory: Inventory, need: Need, now: float) -> list[Standing]:
    config, stock = inventory.config, inventory.stock
    service = named_service(need.service)
    prices = stock.posted_prices(service, inventory.elapsed_s(now)) if stock else {}
    own = inventory.reservations.of(need.gateway)
    ranked = [(vmi, prices.get(index)) for index, vmi in enumerate(config.vmis)]
    reserved = [(vmi, config.floor if vmi in own else None) for vmi in config.reserved]
    return [_standing(inventory, need, vmi, price) for vmi, price in ranked + reserved]


def _standing(inventory: Inventory, need: Need, vmi: Vmi, price: float | None) -> Standing:
    config, supply = inventory.config, inventory.supply_of(vmi.node)
    delay_ms = inventory.delay_ms(vmi, need.zone, need.service)
    lease = inventory.by_node.get(vmi.node, {}).get(vmi.name)

    def stood(obstacle: Obstacle | None, detail: str | None = None) -> Standing:
        return Standing(vmi, obstacle, None if delay_ms == math.inf else delay_ms, price, detail)

    runs_it = inventory.delay_ms(vmi, None, need.service) < math.inf
    if vmi.name in supply.faults and not (runs_it and supply.sells(vmi.name)):
        return stood("faulty", supply.faults[vmi.name])
    if delay_ms == math.inf:
        return stood("out_of_reach" if runs_it else "other_service")
    if vmi.reserved_for and price is None:
        return stood("reserved", ", ".join(vmi.reserved_for))
    if not supply.sells(vmi.name):
        return stood("off_sale", supply.off_sale or "withdrawn")
    if delay_ms > need.deadline_ms and (config.deadlines == "hard" or need.prefer == "price"):
        return stood("too_slow")
    if lease is not None:
        return stood("leased", lease.gateway)
    if vmi.node in need.avoid:
        return stood("avoided")
    most = math.inf if need.max_price is None else need.max_price
    if need.prefer == "speed" and not vmi.reserved_for:
        worth = config.worth_scale(need.service) / (delay_ms * need.deadline_ms) ** (1 / config.eta)
        most = min(most, max(worth * (1 + 1e-9), config.floor))
    return stood("too_dear" if price is None or price > most else None)


def explained(inventory: Inventory, need: Need, declined: Declined, now: float) -> Declined:
    if declined.reason == "overloaded":
        return replace(declined, message="The region has too much waiting to decide this now.")
    fastest_ms = inventory.fastest_free_ms(need)
    cheapest = inventory.judge(replace(need, prefer="price", max_price=None, valid_until=None), now)
    message = _obstacle(inventory, need, declined.reason, fastest_ms)
    for changed in _other_requests(inventory, need, fastest_ms, now):
        if isinstance(sale := inventory.judge(changed, now), Sale):
            message += f"; {_hint(need, changed, sale, inventory.config.billing)}"
            break
    return replace(
        declined,
        message=f"{message}.",
        fastest_ms=fastest_ms,
        cheapest_price=cheapest.price if isinstance(cheapest, Sale) else None,
    )


def _obstacle(inventory: Inventory, need: Need, reason: str, fastest_ms: float | None) -> str:
    config, deadline = inventory.config, f"{_plain(need.deadline_ms)} ms"
    if reason == "stale":
        return "The request came after its valid_until"
    if reason == "over_quota":
        return f"This gateway has reached its limit of {config.max_leases_per_gateway} live leases"
    if reason == "over_max_price":
        return f"The price is over its max_price of {_plain(need.max_price or 0.0)}"
    if reason == "below_threshold":
        return f"Each free VMI that fits is priced over what a deadline of {deadline} is worth"
    if config.winding_down:
        return "The region is winding down, and sells nothing"
    if not config.all_vmis:
        return "The region has no VMIs yet"
    if reason == "no_match":
        return _mismatch(inventory, need)
    if reason == "deadline_infeasible":
        place = f" from {need.zone}" if need.zone else ""
        return f"No VMI in service answers within {deadline}{place}"
    taken = "leased, out of service or avoided" if need.avoid else "leased or out of service"
    return f"Every VMI that {'it may use' if fastest_ms is None else 'fits'} is {taken}"


def _mismatch(inventory: Inventory, need: Need) -> str:
    service = need.service or DEFAULT_SERVICE
    wanted = (
        "requests that name no service" if service == DEFAULT_SERVICE else f"the service {service}"
    )
    if service not in inventory.services:
        named = sorted(inventory.services - {DEFAULT_SERVICE})
        listed = ", ".join(named[:5]) + (" and others" if len(named) > 5 else "")
        return f"No VMI is there for {wanted}" + (f" (the fleet runs {listed})" if named else "")
    if need.zone is not None and inventory.config.zones:
        if need.zone not in inventory.zones:
            return f"No node lists the zone {need.zone}"
        return f"No VMI that this gateway may use is in reach of {need.zone} for {wanted}"
    return f"Every VMI for {wanted} is reserved for other gateways"


def _other_requests(
    inventory: Inventory, need: Need, fastest_ms: float | None, now: float
) -> Iterator[Need]:
    """Requests like this one, with the smallest changes first."""
    if fastest_ms is None:
        if need.avoid:
            yield replace(need, avoid=())
        return
    deadlines_ms = [need.deadline_ms] if fastest_ms <= need.deadline_ms else []
    for deadline_ms in (*deadlines_ms, _rounded_up(fastest_ms), fastest_ms):
        for prefer in dict.fromkeys((need.prefer, "price")):
            changed = replace(need, deadline_ms=min(deadline_ms, MAX_DELAY_MS), prefer=prefer)
            yield changed
        if need.max_price is not None:
            for prefer in ("price", "speed"):
                unbounded = replace(changed, prefer=prefer, max_price=None)
                if isinstance(sale := inventory.judge(unbounded, now), Sale):
                    yield replace(unbounded, max_price=_rounded_up(sale.price))


def _hint(need: Need, changed: Need, sale: Sale, billing: Billing | None) -> str:
    changes = []
    if changed.deadline_ms != need.deadline_ms:
        changes.append(f"deadline_ms = {_plain(changed.deadline_ms)}")
    if changed.prefer != need.prefer:
        changes.append(f'prefer = "{changed.prefer}"')
    if changed.max_price is not None and changed.max_price != need.max_price:
        changes.append(f"max_price = {_plain(changed.max_price)}")
    if changed.avoid != need.avoid:
        changes.append("no avoid")
    how = f"with {' and '.join(changes)}" if changes else "under a new request_id"
    unit = (billing.currency, billing.per_s) if billing else ()
    delay, price = _plain(_rounded_up(sale.delay_ms)), format_price(_rounded_up(sale.price), *unit)
    return f"{how} it would now get a VMI of {delay} ms for {price}"


def _rounded_up(number: float) -> float:
    return float(_ROUNDED_UP.create_decimal(repr(number)))


def _plain(number: float) -> str:
    """Exactly, and with no exponent."""
    return f"{Decimal(repr(number)).normalize():f}"
