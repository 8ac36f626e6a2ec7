"""A plan's prices, as `fogbroker table` prints them."""

from collections.abc import Iterator

from msgspec import Struct

from broker.config.model import RegionConfig, ServiceWorth, Vmi
from broker.config.units import format_duration, parse_duration
from broker.errors import BadInputError
from broker.planning.revenue_forecast import bounds_of, delay_range_ms, mean_periods, money_of
from policy import Plan
from policy.pools.plan import PoolPlan
from policy.price_plan import PricePlan


class PricedVmi(Struct, frozen=True):
    rank: int
    node: str
    vmi: str
    delay_ms: float
    cutoff: float
    max_deadline_ms: float
    """Infinite, and so null in JSON, where any deadline gets the VMI."""
    price: float


class PricedPool(Struct, frozen=True, omit_defaults=True):
    """What one pool, or one reserved VMI, offers for one service."""

    service: str
    node: str
    vmis: list[str]
    fastest_ms: float
    slowest_ms: float
    """From the nearest zone and from the farthest."""
    prices: list[float]
    """With none of the pool's VMIs leased, with one, and so on."""
    reserved_for: tuple[str, ...] = ()


class PriceList(Struct, frozen=True):
    """A region's menu with every VMI free. It has `rows` of cutoffs, or else `pools`."""

    region: str
    policy: str
    deadlines: str
    at_s: float
    expected_revenue: float | None
    """None without VMIs, or without a whole guess of a demand that is to be learnt."""
    rows: list[PricedVmi]
    objective: str
    currency: str | None
    price_period_s: float | None
    floor: float | None
    ceiling: float | None
    pools: list[PricedPool]
    reserved: list[PricedPool]
    services: dict[str, ServiceWorth]
    zones: dict[str, dict[str, float]]
    """The round trips of each node that has them by zone."""


def moment_in_window(region: RegionConfig, duration: str) -> float:
    """The seconds that `--at` names."""
    try:
        elapsed_s = parse_duration(duration)
    except BadInputError as error:
        raise BadInputError(f"--at: {error}") from error
    if region.window_s is not None and elapsed_s > region.window_s:
        raise BadInputError(
            f"--at: {duration} is past the end of region {region.name}'s window, "
            f"which lasts {format_duration(region.window_s)}"
        )
    return elapsed_s


def price_list(region: RegionConfig, plan: PricePlan | None, elapsed_s: float) -> PriceList:
    """`region` is as it was written, with its services' worths. With no VMIs it has no plan."""
    revenue = None
    if plan and region.demand.is_complete:
        revenue = plan.expected_revenue(elapsed_s) * mean_periods(region, plan)
    (currency, price_period_s), (floor, ceiling) = money_of(region), bounds_of(region)
    return PriceList(
        region=region.name,
        policy=region.policy,
        deadlines=region.deadlines,
        at_s=elapsed_s,
        expected_revenue=revenue,
        rows=list(_cutoffs(region, plan, elapsed_s)) if isinstance(plan, Plan) else [],
        objective=region.objective,
        currency=currency,
        price_period_s=price_period_s,
        floor=floor,
        ceiling=ceiling,
        pools=sorted(_pools(region, plan), key=_by_name) if isinstance(plan, PoolPlan) else [],
        reserved=sorted(_reserved(region, floor or 0.0), key=_by_name),
        services=region.services,
        zones=region.zones,
    )


def _cutoffs(region: RegionConfig, plan: Plan, elapsed_s: float) -> Iterator[PricedVmi]:
    for vmi, row in zip(region.vmis, plan.stock().menu(elapsed_s), strict=True):
        place = row.index + 1, vmi.node, vmi.name, vmi.delay_ms
        yield PricedVmi(*place, row.cutoff, row.max_deadline_ms, row.price)


def _pools(region: RegionConfig, plan: PoolPlan) -> Iterator[PricedPool]:
    layout, names = plan.layout, list(plan.layout.services)
    bounded = plan.prices.clip(plan.market.floor, plan.market.ceiling)
    for pool, services in enumerate(layout.fastest_first):
        for service, members in services.items():
            vmis = [region.vmis[index] for index in members]
            prices = bounded[service, layout.states_of(pool)][::-1].tolist()
            yield _priced_pool(region, names[service], vmis, prices)


def _reserved(region: RegionConfig, price: float) -> Iterator[PricedPool]:
    for vmi in region.reserved:
        for service in vmi.by_service_ms:
            yield _priced_pool(region, service, [vmi], [price])


def _priced_pool(
    region: RegionConfig, service: str, vmis: list[Vmi], prices: list[float]
) -> PricedPool:
    """`vmis` are fastest first."""
    first, names = vmis[0], sorted(vmi.name for vmi in vmis)
    delays_ms = (
        delay_range_ms(region, first, service)[0],
        delay_range_ms(region, vmis[-1], service)[1],
    )
    return PricedPool(service, first.node, names, *delays_ms, prices, first.reserved_for)


def _by_name(pool: PricedPool) -> tuple[str, str, float]:
    return pool.service, pool.node, pool.fastest_ms
