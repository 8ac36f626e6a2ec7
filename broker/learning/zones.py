"""Where a sample's requests come from, and the kinds of request that pools are priced from."""

from collections import Counter
from collections.abc import Collection, Sequence

from msgspec import Struct

from broker.learning.deadlines import angle_of, chance_error
from broker.learning.observations import HeardRequest

UNLISTED = "(unlisted)"
"""Stands for every zone that no node lists. No zone can have this name."""


class KindShare(Struct, frozen=True, array_like=True, gc=False):
    zone: str | None
    deadline_ms: float
    max_price: float | None
    share: float


class ZoneMix(Struct, frozen=True):
    """How many of a sample's requests come from each zone. No zone is the empty name."""

    counts: dict[str, int] = {}

    def rule_out(self, other: "ZoneMix", least: float = 0.0) -> bool:
        """Whether the other lies further off than chance explains, and `least` at least."""
        size, other_size = sum(self.counts.values()), sum(other.counts.values())
        if not size or not other_size:
            return False
        limit = max(chance_error(size, other_size), least)
        return any(
            abs(angle_of(self.counts.get(zone, 0), size) - angle_of(count, other_size)) > limit
            for zone, count in (dict.fromkeys(self.counts, 0) | other.counts).items()
        )


def as_listed(zone: str | None, listed: Collection[str]) -> str | None:
    return zone if zone is None or zone in listed else UNLISTED


def mix_of(requests: Sequence[HeardRequest], listed: Collection[str]) -> ZoneMix:
    counts: Counter[str] = Counter()
    if listed:
        for zone, count in Counter([each.zone for each in requests]).items():
            counts[as_listed(zone, listed) or ""] += count
    return ZoneMix(dict(counts))


def kinds_of(
    requests: Sequence[HeardRequest], listed: Collection[str], most: int, least_ms: float
) -> tuple[KindShare, ...]:
    """Requests that are alike are one kind. Where that leaves too many, some stand for the rest.

    They are taken evenly from the requests in order, so each zone keeps its share and its spread.
    """
    rows: list[tuple[str | None, float, float | None]] = []
    for each in requests:
        deadline_ms, max_price = each.capped or (max(each.deadline_ms, least_ms), None)
        rows.append((as_listed(each.zone, listed) if listed else None, deadline_ms, max_price))
    rows.sort(key=lambda row: (row[0] or "", row[1], row[2] or 0.0))
    if len(set(rows)) > most:
        rows = [rows[(2 * step + 1) * len(rows) // (2 * most)] for step in range(most)]
    return tuple(KindShare(*row, count / len(rows)) for row, count in Counter(rows).items())
