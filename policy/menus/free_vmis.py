"""Which VMIs can be sold now, counted by tier so that a large fleet costs a menu no more."""

import numpy as np

from policy.units import Floats, Indices

MAX_TIERS = 256
"""A menu costs time by its tiers, and so many leave each narrower than a delay can be measured."""
_MOST_IN_PLACE = 16
"""About as many changes in place as cost one recount of a large fleet."""


def tiers_of(qualities: Floats, walls: Indices | None = None) -> Indices:
    """The first VMI of each tier.

    Equal speeds share a tier, and in a large fleet so do close ones: each tier is then narrow
    both in speed and in number. No tier spans a change in `walls`.
    """
    starts: Indices = np.flatnonzero(np.diff(qualities, prepend=np.inf))
    if len(starts) <= MAX_TIERS:
        return starts
    by_speed = np.log(qualities[0] / qualities[starts])
    position = (by_speed / by_speed[-1] + starts / len(qualities)) / 2
    first = np.diff(np.floor(position * (MAX_TIERS - 1)), prepend=-1.0) > 0
    if walls is not None and len(np.unique(walls)) <= MAX_TIERS:
        first[1:] |= np.diff(walls[starts]) != 0
    return starts[np.flatnonzero(first)]


class FreeVmis:
    """The VMIs that are in service and not leased. Each tier offers its head: its fastest."""

    def __init__(self, vmis: int, starts: Indices) -> None:
        ends = np.append(starts[1:], vmis)
        self.starts = starts
        self._ends: list[int] = ends.tolist()
        self.tier_of: list[int] = np.repeat(np.arange(len(starts)), ends - starts).tolist()
        self.in_service = bytearray(b"\1" * vmis)
        self.leased = bytearray(vmis)
        self.free = bytearray(vmis)
        self.recount()

    def recount(self) -> None:
        """Work everything out again from `in_service` and `leased`."""
        in_service = np.frombuffer(self.in_service, np.bool_)
        free = in_service & ~np.frombuffer(self.leased, np.bool_)
        self.free[:] = free.tobytes()
        self.pool_sizes: Indices = np.add.reduceat(in_service, self.starts, dtype=np.intp).cumsum()
        """The VMIs in service in each tier and those above it."""
        self.counts: Indices = np.add.reduceat(free, self.starts, dtype=np.intp)
        """The free VMIs in each tier."""
        indices = np.where(free, np.arange(len(free)), len(free))
        self.heads: Indices = np.minimum.reduceat(indices, self.starts)
        """Each tier's fastest free VMI, or one past the fleet's end."""
        # A memoryview reads and writes one number several times faster than an array does.
        self._count_of = self.counts.data
        self._head_of = self.heads.data

    def set_in_service(self, indices: list[int], in_service: bool) -> None:
        """A few changes are made in place, since counting a large fleet again costs more."""
        if len(indices) > _MOST_IN_PLACE:
            for index in indices:
                self.in_service[index] = in_service
            self.recount()
            return
        self.pool_sizes = self.pool_sizes.copy()
        for index in indices:
            if self.in_service[index] != in_service:
                self.in_service[index] = in_service
                self.pool_sizes[self.tier_of[index] :] += 1 if in_service else -1
                if not self.leased[index]:
                    (self.add if in_service else self.remove)(index)

    def remove(self, index: int) -> None:
        tier = self.tier_of[index]
        self.free[index] = False
        self._count_of[tier] -= 1
        if index == self._head_of[tier]:
            head = self.free.find(1, index, self._ends[tier])
            self._head_of[tier] = head if head >= 0 else len(self.free)

    def add(self, index: int) -> None:
        tier = self.tier_of[index]
        self.free[index] = True
        self._count_of[tier] += 1
        if index < self._head_of[tier]:
            self._head_of[tier] = index
