"""A plan's cutoffs and prices, as `fogbroker table` prints them."""

from msgspec import Struct

from broker.config.model import RegionConfig
from broker.config.units import format_duration, parse_duration
from broker.errors import BadInputError
from broker.planning.revenue_forecast import mean_periods, money_of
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


class PriceList(Struct, frozen=True):
    """A region's menu with every VMI free."""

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
    """A region with no VMIs has no plan."""
    rows = [
        PricedVmi(
            row.index + 1,
            vmi.node,
            vmi.name,
            vmi.delay_ms,
            row.cutoff,
            row.max_deadline_ms,
            row.price,
        )
        for vmi, row in zip(region.vmis, plan.stock().menu(elapsed_s) if plan else (), strict=True)
    ]
    revenue = None
    if plan and region.demand.is_complete:
        revenue = plan.expected_revenue(elapsed_s) * mean_periods(region)
    rules = region.name, region.policy, region.deadlines
    return PriceList(*rules, elapsed_s, revenue, rows, region.objective, *money_of(region))
