"""What the learner is told of a request and of a lease, and what it may ask in turn."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Protocol, TypeVar

from msgspec import Struct


class HeardRequest(Struct, gc=False):
    """A fresh request that would pay something."""

    gateway: str
    deadline_ms: float
    """As it counts: longer than it was stated, if it will not pay what that one is worth."""
    time_s: float = 0.0
    offered: float | None = None
    """What the plan expected it to pay. None if the plan had nothing for it."""
    paid: float = 0.0
    zone: str | None = None
    capped: tuple[float, float] | None = None
    """If `deadline_ms` is not the stated one: that deadline, and the most that it will pay."""
    declined: str | None = None
    """The reason."""


class HeardLease(Struct, gc=False):
    """A lease, live or ended."""

    gateway: str
    price: float
    held_s: float
    paid_s: float | None
    """The time that it pays for. None if it has never been ready, and so pays nothing."""
    goes_on: bool = False
    """Its holder has moved to another VMI, so its end is not the end of a need."""


class RegionNow(Protocol):
    def live_leases(self, service: str | None) -> list[HeardLease]: ...

    def plain_price(self, service: str | None, request: HeardRequest) -> float | None:
        """What the plan expects of such a request: its price, had it set no terms of its own."""


_Item = TypeVar("_Item", HeardRequest, HeardLease)


def by_gateway(items: Sequence[_Item]) -> dict[str, list[_Item]]:
    groups: defaultdict[str, list[_Item]] = defaultdict(list)
    for item in items:
        groups[item.gateway].append(item)
    return groups
