"""The timers of one transport, on a clock that stands still while that transport is not heard."""

import heapq
import math
from collections.abc import Iterator
from typing import Literal

Timer = tuple[Literal["lease", "silence", "grace", "delays", "forget"], str]
"""What the timer is for, and the lease id or the node."""


class Timers:
    def __init__(self, paused_s: float = 0.0) -> None:
        self.paused_s = paused_s
        """The clock reads the region's time less this."""
        self._due: dict[Timer, float] = {}
        # A timer that is moved or stopped leaves its old entry here, to be passed over.
        self._heap: list[tuple[float, Timer]] = []

    def set(self, timer: Timer, due_s: float | None) -> None:
        """Start or move a timer; with None, stop it."""
        if due_s is None:
            self._due.pop(timer, None)
            return
        if self._due.get(timer) == due_s:
            return
        self._due[timer] = due_s
        heapq.heappush(self._heap, (due_s, timer))
        if len(self._heap) > 2 * len(self._due) + 1024:
            self._heap = sorted((due, timer) for timer, due in self._due.items())

    def next_due(self) -> float:
        """When the next timer fires, in the region's time."""
        heap = self._heap
        while heap and self._due.get(heap[0][1]) != heap[0][0]:
            heapq.heappop(heap)
        return heap[0][0] + self.paused_s if heap else math.inf

    def fire(self, as_of: float) -> Iterator[Timer]:
        while self.next_due() <= as_of:
            _, timer = heapq.heappop(self._heap)
            del self._due[timer]
            yield timer
