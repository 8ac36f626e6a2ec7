"""What a region needs of its plan, whether the prices come from cutoffs or from pools."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from policy.market import Market
from policy.selling import Seller


class PricePlan(Protocol):
    """A `Plan` or a `PoolPlan`. Revenue is a sum of prices, with each lease paying once."""

    @property
    def market(self) -> Market:
        """The rules of sale and the demand as a whole."""

    @property
    def tuned(self) -> bool:
        """False if a longer search could still find better prices, or a truer forecast."""

    @property
    def tuning(self) -> dict[str, Any]:
        """Plain JSON values, from which the same plan is built again with no search."""

    @property
    def revenue_by_hold(self) -> Mapping[float | None, float]:
        """For each mean hold in seconds, the share of the revenue that such leases bring."""

    @property
    def bound_is_on_qoe(self) -> bool: ...

    def stock(self) -> Seller:
        """A new one, with every VMI in service and free."""

    def expected_revenue(self, elapsed_s: float = 0.0) -> float:
        """In the rest of the window, or under "steady" in an hour."""

    def expected_revenue_between(self, from_s: float, to_s: float) -> float: ...

    def expected_qoe_between(self, from_s: float, to_s: float) -> float: ...

    def share_in_service(self, in_service: Sequence[bool]) -> float:
        """About what share of the expected revenue these VMIs would earn without the others."""

    def bound(self) -> float:
        """The most that any truthful policy can expect in a window or an hour, in money."""
