"""When to ask for another lease, and which nodes to pass over. Times are `time.monotonic`'s."""

import math
import random

_FIRST_PAUSE_S = 0.1
"""A VMI that was being released, or a node that was announcing itself, is on sale by then."""
_LONGEST_PAUSE_S = 5.0
"""The longest that a VMI which has come free goes unnoticed."""
_AVOID_S = 60.0
"""Longer than a broker takes to find that a node is dead, with any usual `node_timeout`."""
_SHORT_LIFE_S = 10.0
"""A lease that fails sooner than this may have failed for the same cause as the one before."""
_FREE_FAILURES = 3
"""So many short lives in a row may be bad luck. More point at the task, which no node will mend."""
_NEAR_DEADLINE = 1.25
"""A delay within this factor of the deadline may be noise, which the next node has too."""
_FIRST_SETTLE_S = 1.0
"""As long as an agent takes to measure a VMI again."""
_LONGEST_SETTLE_S = 60.0
"""Noise around the deadline then costs a new lease a minute at most."""


def retry_pause_s(failures: int) -> float:
    """It doubles, and is drawn at random so that those who failed together do not ask together."""
    longest_s = min(_FIRST_PAUSE_S * 2.0 ** min(failures - 1, 16), _LONGEST_PAUSE_S)
    return longest_s * random.uniform(0.5, 1) if failures > 0 else 0.0


class SuspectNodes:
    """The nodes on which a lease has lately failed or slowed."""

    def __init__(self) -> None:
        self._until: dict[str, float] = {}

    def add(self, node: str, now: float) -> None:
        self._until = {n: end for n, end in self._until.items() if end > now and n != node}
        self._until[node] = now + _AVOID_S

    def choices(self, most: int, now: float) -> list[tuple[str, ...]]:
        """What to avoid, for as long as each is declined: all of them, the latest, and none."""
        latest_first = tuple(n for n, end in reversed(self._until.items()) if end > now)[:most]
        return list(dict.fromkeys([latest_first, latest_first[:1], ()]))


class Pacing:
    """Three things put the next request off: declines, leases that fail, and moves for speed."""

    def __init__(self) -> None:
        self._declines = self._short_lives = self._slow_moves = 0
        self._retry_at = self._rest_until = self._slow_move_at = -math.inf

    @property
    def ask_at(self) -> float:
        return max(self._retry_at, self._rest_until)

    def declined(self, now: float) -> None:
        self._declines += 1
        self._retry_at = now + retry_pause_s(self._declines)

    def forget_declines(self) -> None:
        self._declines, self._retry_at = 0, -math.inf

    def failed(self, life_s: float, now: float) -> None:
        self._short_lives = self._short_lives + 1 if life_s < _SHORT_LIFE_S else 0
        self._rest_until = now + retry_pause_s(self._short_lives - _FREE_FAILURES)
        self.forget_declines()

    def moved_for_speed(self, now: float) -> None:
        is_a_series = now < self._slow_move_at + 2 * _LONGEST_SETTLE_S
        self._slow_moves = self._slow_moves + 1 if is_a_series else 1
        self._slow_move_at = now

    def changed_zone(self) -> None:
        self._slow_move_at = -math.inf
        self.forget_declines()

    def leave_slow_at(self, delay_ms: float, deadline_ms: float) -> float:
        """The first slow lease is left at once. The next are borne for longer and longer."""
        settle_s = _FIRST_SETTLE_S * 2.0 ** min(self._slow_moves - 1, 16)
        if delay_ms <= deadline_ms * _NEAR_DEADLINE:
            settle_s = _LONGEST_SETTLE_S
        return max(self.ask_at, self._slow_move_at + min(settle_s, _LONGEST_SETTLE_S))
