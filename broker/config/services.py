"""A region's `services` tables, and the worth of the services that have none."""

from statistics import median

from msgspec.structs import replace

from broker.config.billing import MAX_PRICE, MIN_PRICE
from broker.config.model import RegionConfig, ServiceWorth, Vmi, services_of
from broker.config.vmi_limits import MAX_DELAY_MS, MIN_DELAY_MS, check_table
from fogwire.messages import DEFAULT_SERVICE
from fogwire.toml.section import Section, nearest

SERVICE_KEYS = ("at_ms", "price")
_MOST_DRIFT = 2.0
"""A typical delay stays as it was recorded until the fleet's is this many times more or less.
Prices go with its square, so they should not follow each node that comes or goes."""
_ENOUGH_VMIS = 1_000
"""For a median that is good to a few percent. All of a large fleet would hold the region up."""


def read_services(region: Section, config: RegionConfig) -> RegionConfig:
    tables = region.table("services")
    if tables is None or not tables.values:
        return config
    with region.blame("services"):
        check_table(tables.values, "service", learns=config.demand.learn)
    services, in_fleet = {}, config.service_names() | {DEFAULT_SERVICE}
    for name in tables.values:
        service = tables.require(name, tables.table(name), "give its at_ms or its price")
        service.allow(SERVICE_KEYS, {})
        if name not in in_fleet and not config.open_fleet:
            close = nearest(name, in_fleet)
            hint = f"did you mean {close!r}?" if close else "list it in a VMI's processing_ms"
            raise tables.error(name, f"no VMI runs this service; {hint}")
        services[name] = ServiceWorth(
            service.number("at_ms", MIN_DELAY_MS, MAX_DELAY_MS),
            service.number("price", MIN_PRICE, MAX_PRICE),
        )
    return replace(config, services=services)


def with_worths(config: RegionConfig, recorded: dict[str, ServiceWorth]) -> RegionConfig:
    """Give each service of the fleet both its values. `recorded` are those of the last plan."""
    delays_ms: dict[str, list[float]] = {}
    for name, delay_ms in config.nearest_delays_ms(_typical_vmis(config)):
        delays_ms.setdefault(name, []).append(delay_ms)
    if DEFAULT_SERVICE not in config.services:
        delays_ms.pop(DEFAULT_SERVICE, None)
    price = (config.billing and config.billing.price) or config.price_scale
    services = {}
    for name in sorted(delays_ms):
        written = config.services.get(name, ServiceWorth())
        typical_ms = max(float(f"{median(delays_ms[name]):.3g}"), MIN_DELAY_MS)
        kept_ms = recorded.get(name, written).at_ms
        if kept_ms is not None and 1 / _MOST_DRIFT <= typical_ms / kept_ms <= _MOST_DRIFT:
            typical_ms = kept_ms
        services[name] = ServiceWorth(written.at_ms or typical_ms, written.price or price)
    return replace(config, services=services)


def _typical_vmis(config: RegionConfig) -> list[Vmi]:
    """Evenly picked from those with services, and all of any service that this would miss."""
    vmis = [vmi for vmi in config.all_vmis if vmi.services_ms]
    picked = vmis[:: len(vmis) // _ENOUGH_VMIS + 1]
    if missed := services_of(vmis) - services_of(picked):
        picked += [vmi for vmi in vmis if not missed.isdisjoint(vmi.by_service_ms)]
    return picked
