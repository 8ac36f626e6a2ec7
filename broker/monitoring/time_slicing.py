"""Answers that take long to build, built so that the regions hardly notice.

They read the allocators' state, so they are built on the loop that decides. A builder is therefore
a generator, which yields wherever it can be put aside, and must expect any change meanwhile.
"""

import asyncio
import math
import time
from collections.abc import Callable, Generator
from typing import TypeVar

_Result = TypeVar("_Result")
Steps = Generator[None, None, _Result]

_SLICE_S = 0.0005
"""About as long as a decision takes from its receipt to its answer."""
PAUSE_S = 0.001
"""The shortest that the loop can sleep."""
_SHARE_OF_BUSY_LOOP = 0.1
"""Where each turn of the loop is long, slices grow with it, or the answer would never be done."""
_HURRY_AFTER_S = 1.5
"""From then on, slices grow with the square of the time, so that the largest fleet is in time."""
_LONGEST_S = 0.005
"""Without a limit, two routes' slices would each make the other's longer."""
_SHARE_OF_CORE = 0.05
"""One route rests until it has taken no more than this, however many read it."""
_LONGEST_REST_S = 4.0
"""The commands and Prometheus give up after ten seconds."""


class PacedAnswer:
    """Each reader gets an answer that was begun after it asked. Those that wait share one."""

    def __init__(self, build: Callable[[], Steps[bytes]]) -> None:
        self._build = build
        self._turn = asyncio.Lock()
        self._body = b""
        self._begun_at = self._rested_at = -math.inf

    async def get(self) -> bytes:
        asked_at = time.monotonic()
        async with self._turn:
            if self._begun_at <= asked_at:
                await asyncio.sleep(max(self._rested_at - time.monotonic(), 0.0))
                begun_at = time.monotonic()
                self._body, worked_s = await _in_slices(self._build())
                self._begun_at = begun_at
                self._rested_at = begun_at + min(worked_s / _SHARE_OF_CORE, _LONGEST_REST_S)
            return self._body


async def _in_slices(steps: Steps[bytes]) -> tuple[bytes, float]:
    """The result, and the processor time that it took."""
    worked_s, slice_s, begun_at = 0.0, _SLICE_S, time.monotonic()
    while True:
        began_s = time.thread_time()
        try:
            while time.thread_time() - began_s < slice_s:
                next(steps)
        except StopIteration as done:
            return done.value, worked_s + time.thread_time() - began_s
        worked_s += time.thread_time() - began_s
        paused_at = time.monotonic()
        await asyncio.sleep(PAUSE_S)
        now = time.monotonic()
        hurry = max((now - begun_at) / _HURRY_AFTER_S, 1.0) ** 2
        slice_s = min(hurry * max(_SLICE_S, _SHARE_OF_BUSY_LOOP * (now - paused_at)), _LONGEST_S)
