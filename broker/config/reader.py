"""Reading the configuration file. Every mistake names the file, the key and the cause."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from broker.config.billing import BILLING_KEYS, read_billing, read_price_scale
from broker.config.demand import DEMAND_KEYS, check_demand, read_demand
from broker.config.fleet import FLEET_KEYS, NODE_KEYS, fleet_path, read_fleet
from broker.config.model import MAX_VMIS, DemandConfig, RegionConfig
from broker.config.services import read_services
from broker.config.times import read_duration, to_unix_time
from broker.config.vmi_limits import MAX_DELAY_MS
from broker.errors import BadInputError, quoted
from broker.sheets.text import open_text
from fogwire.protocol.topics import check_name
from fogwire.toml.parsing import parse_toml
from fogwire.toml.section import Section, nearest

MAX_CHARACTERS = 4_000_000
MAX_REGIONS = 1000
MAX_ETA = 100
MIN_KEEP_S = 600.0
"""A repeat is answered from the journal for this long."""

REGION_KEYS = (
    "policy",
    "deadlines",
    "objective",
    "eta",
    "price_scale",
    "window",
    "window_start",
    "lease_ttl",
    "max_hold",
    "max_leases_per_gateway",
    "node_grace",
    "node_transport",
    "node_timeout",
    "cloud_fallback",
    "keep_declines",
    "keep_leases",
    "open_fleet",
    "node_forget",
    "demand",
    "billing",
    "services",
    *FLEET_KEYS,
)
_POLICIES: tuple[Literal["window", "steady"], ...] = ("window", "steady")
_HOMES = {
    **dict.fromkeys(REGION_KEYS, "regions.NAME"),
    **dict.fromkeys(DEMAND_KEYS, "regions.NAME.demand"),
    **dict.fromkeys(BILLING_KEYS, "regions.NAME.billing"),
    **dict.fromkeys(NODE_KEYS, "regions.NAME.nodes.NODE"),
}


def read_config(path: Path | str) -> dict[str, RegionConfig]:
    """Return the file's regions by name, or raise BadInputError."""
    regions = _regions(Path(path))
    return {name: _read_region(regions, name) for name in regions.values}


def config_files(path: Path | str) -> tuple[Path, ...]:
    """The file and the fleet files that it names, as far as they can be told. Never raises.

    A fleet file that is missing or wrong is listed too, so that a watcher sees it mended.
    """
    files = [Path(path)]
    with suppress(BadInputError):
        regions = _regions(files[0])
        for name in regions.values:
            with suppress(BadInputError):
                if (region := regions.table(name)) and (fleet := fleet_path(region)):
                    files.append(fleet)
    return tuple(dict.fromkeys(files))


def pick_region(regions: Mapping[str, RegionConfig], name: str | None) -> RegionConfig:
    """The region of this name, or the only one there is."""
    if name is None and len(regions) == 1:
        return next(iter(regions.values()))
    if name is None:
        raise BadInputError(f"choose a region with --region: {', '.join(regions)}")
    if name not in regions:
        close = nearest(name, regions)
        hint = f"did you mean {close!r}?" if close else f"there are: {', '.join(regions)}"
        raise BadInputError(f"there is no region {quoted(name)}; {hint}")
    return regions[name]


def _regions(path: Path) -> Section:
    root = _parse(path)
    root.allow(("regions",), _HOMES)
    regions = root.table("regions")
    if regions is None or not regions.values:
        raise root.error("regions", "there are none; `fogbroker init` writes an example")
    if len(regions.values) > MAX_REGIONS:
        raise root.error("regions", f"over the limit of {MAX_REGIONS:,} regions")
    return regions


def _parse(path: Path) -> Section:
    if not os.path.lexists(path):
        raise BadInputError(f"{path}: no such file; `fogbroker init` writes an example")
    with open_text(path) as file:
        text = file.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise BadInputError(f"{path}: over the limit of {MAX_CHARACTERS:,} characters")
    return parse_toml(path, text)


def _read_region(regions: Section, name: str) -> RegionConfig:
    with regions.blame(name):
        check_name(name, "region")
    region = regions.require(name, regions.table(name), "describe the region")
    region.allow(REGION_KEYS, _HOMES)
    demand, billing = region.table("demand"), region.table("billing")
    for table, keys in ((demand, DEMAND_KEYS), (billing, BILLING_KEYS)):
        if table is not None:
            table.allow(keys, _HOMES)
    expected = DemandConfig(learn=True) if demand is None else read_demand(demand)
    policy = _read_policy(region, expected)
    eta = region.number("eta", 1, MAX_ETA) or 1.0
    other_ms = region.number("other_delay_ms", 0, MAX_DELAY_MS) or 0.0
    open_fleet = region.flag("open_fleet") or False
    if "node_forget" in region and not open_fleet:
        raise region.error("node_forget", "has no use without open_fleet = true")
    settings: dict[str, Any] = {
        "deadlines": region.choice("deadlines", ("hard", "soft")),
        "objective": region.choice("objective", ("revenue", "qoe")),
        "price_scale": read_price_scale(region, billing, eta),
        "window_s": read_duration(region, "window"),
        "window_start": region.read("window_start", to_unix_time),
        "lease_ttl_s": read_duration(region, "lease_ttl"),
        "max_hold_s": read_duration(region, "max_hold"),
        "max_leases_per_gateway": region.count("max_leases_per_gateway", 100 * MAX_VMIS),
        "node_grace_s": read_duration(region, "node_grace", least_s=0),
        "node_transport": region.choice("node_transport", ("mqtt", "kafka")),
        "node_timeout_s": read_duration(region, "node_timeout"),
        "node_forget_s": read_duration(region, "node_forget"),
        "cloud_fallback": region.flag("cloud_fallback"),
        "keep_declines_s": read_duration(region, "keep_declines", MIN_KEEP_S),
        "keep_leases_s": read_duration(region, "keep_leases", MIN_KEEP_S),
    }
    config = RegionConfig(
        name=name,
        demand=expected,
        vmis=(),
        policy=policy,
        eta=eta,
        other_delay_ms=other_ms,
        open_fleet=open_fleet,
        billing=None if billing is None else read_billing(billing, policy),
        **{field: value for field, value in settings.items() if value is not None},
    )
    config = read_services(region, read_fleet(region, config))
    if policy == "window":
        region.require("window", config.window_s, 'the window policy needs one, such as "12h"')
    if len(expected.rates_per_s) > 1:
        region.require("window", config.window_s, "a list of rates needs a window to spread over")
    if demand is not None:
        check_demand(demand, config)
    return config


def _read_policy(region: Section, demand: DemandConfig) -> Literal["window", "steady"]:
    policy = region.choice("policy", _POLICIES)
    if demand.learn and policy == "window":
        raise region.error(
            "policy",
            'a region that learns its demand needs "steady"; the window policy needs a `demand` '
            "table without learn = true",
        )
    endless = demand.mean_hold_s is not None and "window" not in region
    return policy or ("steady" if demand.learn or endless else "window")
