"""A region's last hour, minute by minute. The journal has it too, so it outlasts a restart."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import msgspec
from msgspec import Struct

from broker.journal.schema import MinuteRow
from broker.pipeline.worker_failures import FailureRun

_MINUTES = 60

_Number = TypeVar("_Number", int, float)


class Minute(Struct, omit_defaults=True):
    start: int
    """In seconds since the Unix epoch."""
    decisions: dict[str, int] = {}
    idle_declines: int = 0
    """Those declined as `below_threshold` while at least half of the VMIs in service were free."""
    revenue: dict[str, float] = {}
    """By currency."""
    served_s: float = 0.0
    leased_vmi_s: float = 0.0
    in_service_vmi_s: float = 0.0
    failures: dict[str, FailureRun] = {}
    """The runs that were going on at its end."""


class LastHour:
    """A ring, in which each minute takes the place of the one an hour before it."""

    def __init__(self, rows: Iterable[MinuteRow] = ()) -> None:
        self._slots = {row.slot: msgspec.json.decode(row.body, type=Minute) for row in rows}
        self._unrecorded: set[int] = set()

    def minute_at(self, wall: float) -> Minute:
        """The minute to add to."""
        start, slot = int(wall // 60) * 60, int(wall // 60) % _MINUTES
        if slot not in self._slots or self._slots[slot].start != start:
            self._slots[slot] = Minute(start)
        self._unrecorded.add(slot)
        return self._slots[slot]

    def until(self, wall: float) -> list[Minute]:
        """Oldest first. A minute in which no one served the region is left out."""
        minutes = (each for each in self._slots.values() if 0 <= wall - each.start < 60 * _MINUTES)
        return sorted(minutes, key=lambda minute: minute.start)

    def take_unrecorded(self, region: str) -> list[MinuteRow]:
        slots, self._unrecorded = sorted(self._unrecorded), set()
        return [MinuteRow(region, s, msgspec.json.encode(self._slots[s]).decode()) for s in slots]


def add_growth(
    sums: dict[str, _Number], totals: Mapping[str, _Number], before: dict[str, _Number]
) -> None:
    """Add to `sums` what `totals` have grown since `before`, and bring that up to date."""
    for key, total in totals.items():
        if growth := total - before.get(key, 0):
            sums[key], before[key] = sums.get(key, 0) + growth, total
