"""Waiting for a demonstration's service, which may be slow but must not hang."""

import asyncio
from collections.abc import Callable

TIMEOUT_S = 60.0


async def until(condition: Callable[[], bool]) -> None:
    async with asyncio.timeout(TIMEOUT_S):
        while not condition():
            await asyncio.sleep(0.005)
