"""A VMI from its parts, and the limits on a fleet, whether it is configured or announced."""

from collections.abc import Collection, Iterable, Mapping
from operator import attrgetter
from typing import Literal

from msgspec.structs import replace

from broker.config.model import RegionConfig, Vmi, fastest_first
from broker.errors import BadInputError
from fogwire.messages import DEFAULT_SERVICE, AnnouncedVmi, Delays
from fogwire.protocol.announcement_limits import (
    MAX_SERVICES,
    MAX_ZONES,
    objection_to_reservation,
    objection_to_table,
    objection_to_vmi,
)

MIN_DELAY_MS = 1e-6
MAX_DELAY_MS = 1e9


def whole_delay_ms(*parts_ms: float) -> float:
    # Unrounded, 0.1 + 0.2 would miss a deadline of 0.3 ms, and equal VMIs would differ in speed.
    return float(f"{sum(parts_ms):.12g}")


def by_service(processing_ms: Delays) -> Mapping[str, float]:
    return processing_ms if isinstance(processing_ms, dict) else {DEFAULT_SERVICE: processing_ms}


def vmi_from(node: str, name: str, rtt_ms: Delays, parts: AnnouncedVmi, other_ms: float) -> Vmi:
    slowest_ms = max(rtt_ms.values()) if isinstance(rtt_ms, dict) else rtt_ms
    rest_ms = {each: ms + other_ms for each, ms in by_service(parts.processing_ms).items()}
    by_zone = isinstance(rtt_ms, dict)
    vmi = vmi_with(node, name, slowest_ms, rest_ms, parts.reserved_for, by_zone=by_zone)
    return replace(vmi, address=parts.address or None)


def vmi_with(
    node: str,
    name: str,
    rtt_ms: float,
    services_ms: dict[str, float],
    reserved_for: tuple[str, ...],
    *,
    by_zone: bool,
) -> Vmi:
    default_ms = services_ms.get(DEFAULT_SERVICE)
    delay_ms = whole_delay_ms(
        rtt_ms, min(services_ms.values()) if default_ms is None else default_ms
    )
    # A margin or a new `other_delay_ms` could take an announced one past the limits.
    delay_ms = min(max(delay_ms, MIN_DELAY_MS), MAX_DELAY_MS)
    alike = not by_zone and default_ms is not None and len(services_ms) == 1
    return Vmi(node, name, delay_ms, None, rtt_ms, None if alike else services_ms, reserved_for)


def parts_of(vmi: Vmi, other_ms: float) -> AnnouncedVmi:
    """What `vmi_from` was given."""
    processing_ms: Delays = max(vmi.delay_ms - vmi.rtt_ms - other_ms, 0.0)
    if vmi.services_ms is not None:
        processing_ms = {each: max(ms - other_ms, 0.0) for each, ms in vmi.services_ms.items()}
    return AnnouncedVmi(
        processing_ms=processing_ms, address=vmi.address, reserved_for=vmi.reserved_for
    )


def with_fleet(
    region: RegionConfig, vmis: Iterable[Vmi], zones: dict[str, dict[str, float]]
) -> RegionConfig:
    ordered = fastest_first(vmis)
    if reserved := tuple(filter(attrgetter("reserved_for"), ordered)):
        ordered = tuple(vmi for vmi in ordered if not vmi.reserved_for)
    return replace(region, vmis=ordered, reserved=reserved, zones=zones)


def check_table(delays_ms: Delays, what: Literal["zone", "service"], *, learns: bool) -> None:
    if not isinstance(delays_ms, dict):
        return
    if cause := objection_to_table(delays_ms, what):
        raise BadInputError(cause)
    if not learns and (what == "zone" or list(delays_ms) != [DEFAULT_SERVICE]):
        raise BadInputError(
            f"a region with {what}s learns its demand: set learn = true in its `demand` table"
        )


def check_vmi(name: str, parts: AnnouncedVmi) -> None:
    if cause := objection_to_vmi(name, parts.address):
        raise BadInputError(cause)
    if parts.reserved_for and (cause := objection_to_reservation(parts.reserved_for)):
        raise BadInputError(cause)


def check_delays(rtt_ms: Delays, parts: AnnouncedVmi, other_ms: float) -> None:
    round_trips_ms = rtt_ms.values() if isinstance(rtt_ms, dict) else (rtt_ms,)
    processing_ms = by_service(parts.processing_ms).values()
    for pick in (min, max):
        delay_ms = whole_delay_ms(pick(round_trips_ms), pick(processing_ms), other_ms)
        if not MIN_DELAY_MS <= delay_ms <= MAX_DELAY_MS:
            raise BadInputError(
                f"the VMI's whole delay must be between {MIN_DELAY_MS:g} and {MAX_DELAY_MS:g} ms, "
                f"not {delay_ms:g}"
            )


def check_counts(zones: Collection[str], services: Collection[str]) -> None:
    for what, names, most in (("zones", zones, MAX_ZONES), ("services", services, MAX_SERVICES)):
        if len(names) > most:
            raise BadInputError(f"the region would have {len(names):,} {what}; the limit is {most}")
