"""A region's `demand` table."""

from msgspec.structs import replace

from broker.config.model import DemandConfig, RegionConfig, Vmi
from broker.config.times import read_duration
from broker.config.units import parse_rate
from broker.config.vmi_limits import MAX_DELAY_MS, MIN_DELAY_MS
from fogwire.toml.section import Section, to_number, to_text

MAX_RATES = 1440
MAX_CLASSES = 1000
DEMAND_KEYS = ("learn", "rate", "mean_hold", "distribution", "deadlines_ms", "weights", "smooth")


def read_demand(demand: Section) -> DemandConfig:
    learn = demand.flag("learn") or False
    rates = demand.items("rate", lambda value: parse_rate(to_text(value, "10/h")), MAX_RATES)
    if not learn:
        demand.require(
            "rate", rates, 'say how often requests come, as in rate = "10/h", or learn = true'
        )
    if rates is not None and not any(rates):
        raise demand.error("rate", "must be above zero at some time")
    config = DemandConfig(
        learn=learn, rates_per_s=rates or (), mean_hold_s=read_duration(demand, "mean_hold")
    )
    if "smooth" in demand and "deadlines_ms" not in demand:
        raise demand.error("smooth", "has no use without deadlines_ms")
    distribution = demand.table("distribution")
    if distribution is None:
        no_guess = learn and "deadlines_ms" not in demand and "weights" not in demand
        return config if no_guess else _with_classes(config, demand)
    if "deadlines_ms" in demand or "weights" in demand:
        raise demand.error("distribution", "give either this or deadlines_ms and weights, not both")
    return _with_distribution(config, distribution)


def check_demand(demand: Section, region: RegionConfig) -> None:
    """Refuse a demand for which there is no policy."""
    if region.policy == "steady" and not region.demand.learn:
        demand.require(
            "mean_hold", region.demand.mean_hold_s, 'the steady policy needs one, such as "30m"'
        )
    # scipy takes a second to load, which a file with a plainer mistake need not wait for.
    from broker.config.market import market_of
    from policy import Demand, PolicyError

    try:
        if region.demand.distribution is not None:
            Demand.distribution(region.demand.distribution, **dict(region.demand.keywords))
    except PolicyError as error:
        raise demand.error("distribution", str(error)) from None
    if region.demand.learn:
        return
    try:
        # An open fleet may have no VMI yet, and the demand's limits do not depend on which come.
        market_of(replace(region, vmis=region.vmis or (Vmi("any", "any", 1.0),)))
    except PolicyError as error:
        raise demand.error("rate", str(error)) from None


def _with_distribution(config: DemandConfig, distribution: Section) -> DemandConfig:
    name = distribution.require(
        "name", distribution.text("name", "expon"), 'name one of scipy.stats, as in name = "expon"'
    )
    keywords = tuple(
        (key, distribution.number(key, -1e15, 1e15) or 0.0)
        for key in sorted(distribution.values)
        if key != "name"
    )
    return replace(config, distribution=name, keywords=keywords)


def _with_classes(config: DemandConfig, demand: Section) -> DemandConfig:
    deadlines_ms = demand.require(
        "deadlines_ms",
        demand.items(
            "deadlines_ms", lambda value: to_number(value, MIN_DELAY_MS, MAX_DELAY_MS), MAX_CLASSES
        ),
        'list the deadlines, or give distribution = { name = "expon", scale = 1.0 }',
    )
    weights = demand.items("weights", lambda value: to_number(value, 0, 1e15), MAX_CLASSES)
    weights = weights or (1.0,) * len(deadlines_ms)
    if len(weights) != len(deadlines_ms):
        raise demand.error(
            "weights", f"has {len(weights)} items, and deadlines_ms has {len(deadlines_ms)}"
        )
    if not any(weights):
        raise demand.error("weights", "must not all be zero")
    smooth = demand.flag("smooth") or False
    return replace(config, deadlines_ms=deadlines_ms, weights=weights, smooth=smooth)
