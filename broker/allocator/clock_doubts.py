"""What the books believe of a wall clock that has stepped.

A step may be a correction or a mistake, and only time tells which. So each is doubted until the
region has served for a day after it. An absence of the service is doubted as a step forward,
since it looks just like one. The clock is followed all the same, but two things cannot be undone
and so do not trust it:

- Deletion goes by `sure_time`, which leaves out the steps in doubt.
- A new lease is booked at `booking_time`, which after a step back stands still until the clock
  has caught up. So nothing is added to a period whose bill may have been final.
"""

import math

from broker.allocator.records import DoubtedStep

DOUBT_S = 86_400.0
"""Longer than any mistake of a time zone, and time for someone to notice a wrong date."""
_MOST_STEPS = 8
"""They are written with every batch. Any more are added to the latest."""


class ClockDoubts:
    """`now` is the region's own time."""

    def __init__(self, steps: list[DoubtedStep]) -> None:
        self._steps = steps

    def steps(self, now: float) -> list[DoubtedStep]:
        return [step for step in self._steps if step.believed_at > now]

    def sure_time(self, now: float, wall: float) -> float:
        """It is surely this late."""
        return wall - max(sum(step.forward_s for step in self.steps(now)), 0.0)

    def booking_time(self, now: float, wall: float) -> float:
        for step in self._steps:
            if step.closed_until > wall and step.believed_at > now:
                wall = step.closed_until
        return wall

    def add_absence(self, away_s: float, now: float) -> None:
        self._steps = [
            DoubtedStep(step.forward_s, step.believed_at + away_s, step.closed_until)
            for step in self._steps
        ]
        self.add_step(away_s, now, -math.inf)

    def add_step(self, forward_s: float, now: float, wall_before: float) -> None:
        if not forward_s:
            return
        steps, closed_until = self.steps(now), 0.0
        if forward_s < 0:
            # A clock that comes back from years ahead must not have the books wait there for it.
            sure = self.sure_time(now, wall_before)
            closed_until = sure if wall_before - sure > DOUBT_S else wall_before
        if len(steps) == _MOST_STEPS:
            latest = steps.pop()
            forward_s += latest.forward_s
            closed_until = max(closed_until, latest.closed_until)
        self._steps = [*steps, DoubtedStep(forward_s, now + DOUBT_S, closed_until)]
