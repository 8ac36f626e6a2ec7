"""The prices that a region posts now, for its status."""

from collections.abc import Iterator
from heapq import nsmallest
from typing import Any

from broker.allocator.inventory import Inventory
from broker.config.model import named_service
from policy.menus.pricing import Stock

_MOST_ROWS = 100
"""As many as a reader would scroll through. Services share them."""


def price_rows(inventory: Inventory, now: float) -> Iterator[list[dict[str, Any]]]:
    """The fastest free VMIs, a service at a time. A reserved VMI has no posted price."""
    stock, elapsed_s = inventory.stock, inventory.elapsed_s(now)
    if stock is None or inventory.config.winding_down:
        return
    if isinstance(stock, Stock):
        yield [
            _row(inventory, row.index, None, row.price) | {"max_deadline_ms": row.max_deadline_ms}
            for row in stock.menu(elapsed_s)[:_MOST_ROWS]
        ]
        return
    most = max(_MOST_ROWS // len(inventory.services), 1)
    for name in sorted(inventory.services):
        service = named_service(name)
        prices = stock.posted_prices(service, elapsed_s)
        yield [_row(inventory, rank, service, prices[rank]) for rank in nsmallest(most, prices)]


def _row(inventory: Inventory, rank: int, service: str | None, price: float) -> dict[str, Any]:
    """By pool, the delay is that from the slowest zone, and no one deadline marks a VMI off."""
    vmi = inventory.config.vmis[rank]
    return {
        "node": vmi.node,
        "vmi": vmi.name,
        "service": service,
        "delay_ms": inventory.delay_ms(vmi, None, service),
        "max_deadline_ms": None,
        "price": price,
    }
