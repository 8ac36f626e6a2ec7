"""Spacing the tries at a connection, within the limits that managed servers set."""

import asyncio
import math
import random

_LEAST_GAP_S = 1.05
"""AWS IoT Core and Azure Event Grid allow a client one connect a second, by their own clocks."""
_FIRST_PAUSE_S = 0.1
"""After a connection that lasted, the cause has usually passed at once."""


class RetryPacer:
    """Each pause is drawn at random, so a server that restarts does not meet everyone at once."""

    def __init__(self, longest_gap_s: float = _LEAST_GAP_S) -> None:
        self._longest_gap_s = max(longest_gap_s, _LEAST_GAP_S)
        self._tried_at = -math.inf

    def tried(self) -> None:
        """Call this when a try has succeeded or failed."""
        self._tried_at = asyncio.get_running_loop().time()

    async def wait(self) -> None:
        due = self._tried_at + random.uniform(_LEAST_GAP_S, self._longest_gap_s)
        pause_s = _FIRST_PAUSE_S * random.uniform(0.5, 1)
        await asyncio.sleep(max(due - asyncio.get_running_loop().time(), pause_s))
