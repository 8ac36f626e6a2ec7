"""Waiting for a condition on state that other tasks change."""

import asyncio
import math
import time
from collections.abc import Callable


class Changes:
    """Whoever changes the state calls `notify`, and whoever waits then looks again."""

    def __init__(self) -> None:
        self.next: asyncio.Future[None] = asyncio.Future()
        """Done at the next change. All who wait share it, so never await it bare."""

    def notify(self) -> None:
        self.next.set_result(None)
        self.next = asyncio.Future()

    async def wait(self, timeout_s: float) -> None:
        await asyncio.wait([self.next], timeout=None if timeout_s == math.inf else timeout_s)

    async def until(self, condition: Callable[[], object], timeout_s: float | None = None) -> bool:
        """Return whether it came true in time."""
        end_at = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while not condition():
            if not (left_s := end_at - time.monotonic()) > 0:
                return False
            await self.wait(left_s)
        return True
