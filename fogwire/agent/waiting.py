"""Three ways in which the agent waits."""

import asyncio
from collections.abc import Awaitable, Callable

_LOOK_EVERY_S = 0.1
"""For what is only logged, or counted in seconds."""


async def first(*works: Awaitable[object]) -> None:
    """Wait for one to end, cancel the others, and raise its error if it had one."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


async def within(timeout_s: float | None, work: Awaitable[object]) -> bool:
    """Say whether it ended in time."""
    try:
        async with asyncio.timeout(timeout_s):
            await work
    except TimeoutError:
        return False
    return True


async def until(condition: Callable[[], bool]) -> None:
    while not condition():
        await asyncio.sleep(_LOOK_EVERY_S)
