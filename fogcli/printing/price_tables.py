"""What `fogbroker table` prints: cutoffs or pools, and then the reserved VMIs."""

from broker.config.model import RegionConfig
from broker.config.units import format_duration
from broker.planning.price_list import PricedPool, PriceList
from broker.planning.revenue_forecast import describe_region
from fogcli.printing.output import print_table, printable
from fogwire.protocol.price_text import format_amount, format_money, format_price, price_unit

_MOST_NAMED = 6
"""Of a pool's VMIs, or of the zones as columns: what fits across a terminal."""


def print_price_list(region: RegionConfig, listed: PriceList) -> None:
    print(f"{region.name}: {describe_region(region)}")
    if not region.all_vmis:
        return
    _print_money(region, listed)
    if listed.rows:
        _print_cutoffs(listed)
    if listed.pools:
        _print_pools(listed)
    if listed.reserved:
        print("\nReserved VMIs go only to the gateways that they name.\n")
        rows = (
            (*_place(each), printable(" ".join(each.reserved_for)), *_terms(each, 0))
            for each in listed.reserved
        )
        print_table(("service", "node", "vmi", "reserved_for", "delay_ms", "price"), rows, left=4)
    if listed.zones:
        _print_zones(listed.zones)


def _print_money(region: RegionConfig, listed: PriceList) -> None:
    if listed.expected_revenue is not None:
        when = f", {format_duration(listed.at_s)} into the window"
        period = "the rest of the window" if region.policy == "window" else "an hour"
        bounded = listed.floor or listed.ceiling is not None
        about = "about " if region.deadlines == "hard" or listed.pools or bounded else ""
        print(
            f"With every VMI free{when * bool(region.window_s and listed.at_s)}, it expects "
            f"{about}{format_money(listed.expected_revenue, listed.currency)} in {period}."
        )
    if listed.currency:
        unit = price_unit(listed.currency, listed.price_period_s)
        print(f"Prices are in {unit}{bounds_text(listed.floor, listed.ceiling)}.")


def bounds_text(floor: float | None, ceiling: float | None) -> str:
    """Such as ", at least 0.5, at most 4", or nothing."""
    bounds = {"least": floor, "most": ceiling}
    return "".join(
        f", at {end} {format_price(price)}" for end, price in bounds.items() if price is not None
    )


def _print_cutoffs(listed: PriceList) -> None:
    print()
    print_table(
        ("rank", "node", "vmi", "delay_ms", "cutoff", "max_deadline_ms", "price"),
        (
            (
                str(row.rank),
                row.node,
                row.vmi,
                *map(format_amount, (row.delay_ms, row.cutoff, row.max_deadline_ms, row.price)),
            )
            for row in listed.rows
        ),
        left=3,
    )
    enough = ", if that VMI is fast enough" if listed.deadlines == "hard" else ""
    print(f"\nA request gets the first VMI whose max_deadline_ms it is within{enough}.")
    print("Cutoffs move as VMIs are leased, so they reserve none.")


def _print_pools(listed: PriceList) -> None:
    print()
    rows = ((*_place(pool), *_terms(pool, 0, -1)) for pool in listed.pools)
    print_table(("service", "node", "vmis", "delay_ms", "price", "last_price"), rows, left=3)
    print(
        "\nA pool's price moves towards its last_price as it fills, and is the same in every zone."
    )
    enough = " that is fast enough and" if listed.deadlines == "hard" else " that"
    print(f"A request gets the VMI{enough} leaves it the most of its worth.")
    for name, worth in listed.services.items():
        price = format_price(worth.price or 0.0, listed.currency, listed.price_period_s)
        at_ms = f"{worth.at_ms:g} ms"
        print(f"For {name}, a VMI of {at_ms} is worth {price} at a deadline of {at_ms}.")


def _print_zones(round_trips_ms: dict[str, dict[str, float]]) -> None:
    zones, nodes = sorted(set().union(*round_trips_ms.values())), sorted(round_trips_ms.items())
    print("\nRound trips by zone, in ms:\n")
    if len(zones) > _MOST_NAMED:
        for node, own in nodes:
            nearest_first = sorted(own, key=own.__getitem__)
            print(f"{node}: {', '.join(f'{zone} {own[zone]:g}' for zone in nearest_first)}")
        return
    rows = ((node, *(f"{own[at]:g}" if at in own else "-" for at in zones)) for node, own in nodes)
    print_table(("node", *zones), rows, left=1)


def _place(pool: PricedPool) -> tuple[str, str, str]:
    more = len(pool.vmis) - _MOST_NAMED
    names = " ".join(pool.vmis[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)
    return pool.service, pool.node, names


def _terms(pool: PricedPool, *leased: int) -> list[str]:
    delays = f"{pool.fastest_ms:g}" + f" to {pool.slowest_ms:g}" * (
        pool.slowest_ms > pool.fastest_ms
    )
    return [delays, *(format_amount(pool.prices[at]) for at in leased)]
