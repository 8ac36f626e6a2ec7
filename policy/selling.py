"""The one rule of sale, and the interface of whatever posts its prices.

Each free VMI has a posted price, which depends on the state and the service, and never on a
request's deadline or zone. Of the VMIs that fit it, a request gets the one that leaves it the most
QoE after the price, or the cheapest if it prefers "price". No report but the true one can then do
better. The price is last brought between the floor and the ceiling.

Where every request sees the fleet alike the prices come from cutoffs, and otherwise from pools.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Literal, NamedTuple, Protocol

NO_SERVICE = "default"
"""In a table by service, the key for requests that name none."""


class Offer(NamedTuple):
    """The VMI that a request would get. The price is in money, and the QoE is not scaled."""

    index: int  # type: ignore[assignment]
    price: float
    qoe: float
    meets_deadline: bool


class Seller(Protocol):
    """A fleet as it stands. What it offers depends on its state, and not on how it got there.

    A VMI is known by its index in the plan. `avoid` holds those that a request must not get.
    """

    def take(self, index: int) -> None: ...

    def give_back(self, index: int) -> None: ...

    def set_in_service(self, indices: Iterable[int], in_service: bool) -> None: ...

    def set_slowed(
        self,
        node: str,
        round_trips_ms: Mapping[str, float],
        services_ms: Mapping[int, Mapping[str, float]],
    ) -> None:
        """Sell a node's VMIs at these delays, by zone and by VMI and service, in place of the
        planned ones. It replaces the last call for the node. Each is over the planned one, and is
        infinite where the zone or the service has gone. A slowed VMI's price falls with its worth.
        """

    def offer(
        self,
        deadline_ms: float,
        elapsed_s: float = 0.0,
        prefer: Literal["speed", "price"] = "speed",
        *,
        zone: str | None = None,
        service: str | None = None,
        avoid: Collection[int] = (),
    ) -> Offer | str:
        """The offer, or why there is none.

        "no_match": no VMI, in service or not, runs the service from the zone.
        "deadline_infeasible": none in service is fast enough, free or not.
        "no_capacity": none that is fast enough is free and not avoided.
        "below_threshold": each of those costs more than it is worth to the request.
        """

    def fastest_free(
        self, zone: str | None, service: str | None, avoid: Collection[int]
    ) -> int | None:
        """The fastest free VMI that runs the service from the zone."""

    def posted_prices(self, service: str | None, elapsed_s: float = 0.0) -> dict[int, float]:
        """The price of each free VMI that is on offer for the service."""
