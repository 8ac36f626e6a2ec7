"""Where each request comes from and what it asks to run: as a trace says, or drawn evenly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from broker.allocator.inventory import Inventory
from broker.config.model import RegionConfig, named_service
from fogwire.messages import DEFAULT_SERVICE
from fogwire.protocol.topics import check_gateway_name, check_name
from loadgen.traffic.names import Names
from loadgen.traffic.traces import Floats, Trace

_MOST_LISTED = 5


@dataclass(frozen=True)
class Places:
    """None stands for a column in which no request has a name."""

    zones: Names | None = None
    services: Names | None = None
    gateways: Names | None = None

    def part(self, rows: slice) -> "Places":
        return Places(*(each if each is None else each[rows] for each in vars(self).values()))

    def columns(self, count: int) -> list[Sequence[str | None]]:
        return [[None] * count if each is None else each.tolist() for each in vars(self).values()]


NOWHERE = Places()


def delays_ms_for(region: RegionConfig, zone: str | None, service: str | None) -> Floats:
    """A request's delay on each of `all_vmis`: infinite where it cannot have that one."""
    as_planned = Inventory(region, None, 0.0, (), {})
    return np.array([as_planned.delay_ms(vmi, zone, service) for vmi in region.all_vmis])


def draw_places(
    region: RegionConfig,
    count: int,
    rng: np.random.Generator,
    zones: Sequence[str] = (),
    services: Sequence[str] = (),
) -> Places:
    """Evenly among the given names, or else among the pairs of them that the fleet serves."""
    if zones or services or not region.has_pools:
        from_zones: Sequence[str | None] = zones or sorted(region.zone_names())
        pairs = list(product(from_zones or [None], services or _services_of(region)))
    else:
        pairs = _served_pairs(region)
    if pairs == [(None, None)]:
        return NOWHERE
    drawn = np.array(pairs, object)[rng.integers(len(pairs), size=count)]
    return Places(*(drawn[:, at] if any(pair[at] for pair in pairs) else None for at in (0, 1)))


def trace_places(region: RegionConfig, trace: Trace, drawn: Places) -> Places:
    """A column is used only where it can matter, and one that the trace lacks is drawn."""
    zones, services, gateways = drawn.zones, drawn.services, None
    if (column := trace.names.get("zone")) and (region.zones or region.open_fleet):
        zones = column.names(partial(check_name, what="zone"), region.zone_names())
    if (column := trace.names.get("service")) and (region.service_names() or region.open_fleet):
        services = column.names(partial(check_name, what="service"), region.service_names())
    if (column := trace.names.get("gateway")) and region.reserved:
        gateways = column.names(check_gateway_name)
    return Places(zones, services, gateways)


def place_notes(region: RegionConfig, trace: Trace | None, places: Places) -> Iterator[str]:
    """What a user should know of how the requests got their zones and services."""
    for what, names, listed in (
        ("zone", places.zones, region.zone_names()),
        ("service", places.services, region.service_names() | {DEFAULT_SERVICE}),
    ):
        in_trace = trace is not None and what in trace.names
        if names is None and in_trace:
            yield f"the region has no {what}s, so the trace's are not used"
        elif names is not None and not in_trace:
            yield f"each request's {what} is drawn evenly; a trace's `{what}` column would give it"
        elif names is not None and not region.open_fleet:
            unknown = sorted(set(names.tolist()) - listed - {None})
            if unknown:
                more = f" and {len(unknown) - _MOST_LISTED:,} more" * (len(unknown) > _MOST_LISTED)
                yield f"no node lists the trace's {what} {', '.join(unknown[:_MOST_LISTED])}{more}"


def _services_of(region: RegionConfig) -> list[str | None]:
    """An open fleet's file may name services that no VMI of its own runs."""
    names = region.service_names().union(region.services)
    return [named_service(name) for name in sorted(names)] or [None]


def _served_pairs(region: RegionConfig) -> list[tuple[str | None, str | None]]:
    everywhere: list[str | None] = [*sorted(region.zone_names())] or [None]
    offers = {(vmi.node, *vmi.by_service_ms) for vmi in region.vmis}
    pairs = {
        (zone, named_service(name))
        for node, *names in offers
        for zone in region.zones.get(node, everywhere)
        for name in names
    }
    return sorted(pairs, key=lambda pair: (pair[0] or "", pair[1] or ""))
