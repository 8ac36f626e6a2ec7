"""Everything that prices by pool are computed from: a market, with its zones and services."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from policy.errors import PolicyError
from policy.market import Market


class SiteVmi(NamedTuple):
    """A request's delay on it is the round trip from its zone, and what its service adds."""

    node: str
    rtt_ms: float
    """For a request with no zone, and for every zone if `zones_ms` is None."""
    zones_ms: Mapping[str, float] | None
    """A zone that is not listed cannot reach it."""
    services_ms: Mapping[str, float]


class RequestKind(NamedTuple):
    zone: str | None
    service: str | None
    deadline_ms: float
    max_price: float | None
    rate_per_s: float
    mean_hold_s: float


@dataclass(frozen=True)
class Site:
    market: Market
    """The rules of sale, and the demand as a whole."""
    vmis: tuple[SiteVmi, ...]
    worth_scales: Mapping[str, float]
    """By service, the money that its requests put on 1 / (delay · deadline)^(1/η)."""
    requests: tuple[RequestKind, ...] = ()
    """With none, the market's demand is spread evenly over the zones and services."""

    def __post_init__(self) -> None:
        if self.market.policy != "steady":
            raise PolicyError('zones and services need policy = "steady"')
