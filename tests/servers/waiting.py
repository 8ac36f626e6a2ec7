"""Waiting for a condition, so that no test depends on how fast the machine is."""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar, cast

T = TypeVar("T")

TIMEOUT_S = 30.0


def eventually(
    condition: Callable[[], T | None], *, timeout_s: float = TIMEOUT_S, what: str = ""
) -> T:
    """The first true value of `condition`, or an AssertionError when the time is up."""
    for pause_s in _pauses(timeout_s):
        if value := condition():
            return value
        time.sleep(pause_s)
    raise _timed_out(condition, timeout_s, what)


async def eventually_async(
    condition: Callable[[], Awaitable[T | None] | T | None],
    *,
    timeout_s: float = TIMEOUT_S,
    what: str = "",
) -> T:
    """`eventually`, with the event loop left running. `condition` may be async."""
    for pause_s in _pauses(timeout_s):
        value = condition()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return cast(T, value)
        await asyncio.sleep(pause_s)
    raise _timed_out(condition, timeout_s, what)


def _pauses(timeout_s: float) -> Iterator[float]:
    deadline = time.monotonic() + timeout_s
    pause_s = 0.005
    while time.monotonic() < deadline:
        yield pause_s
        pause_s = min(pause_s * 1.5, 0.1)
    # One last look, in case it was this process that stood still.
    yield 0.0


def _timed_out(condition: Callable[[], object], timeout_s: float, what: str) -> AssertionError:
    name = what or getattr(condition, "__qualname__", repr(condition))
    return AssertionError(f"waited {timeout_s:g} s in vain for {name}")
