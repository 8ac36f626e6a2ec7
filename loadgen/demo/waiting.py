"""Waiting for a demonstration's service, which may be slow but must not hang."""

import asyncio
from collections.abc import Callable
from typing import Any

from broker.errors import RunFailedError
from broker.service.service import first_error

TIMEOUT_S = 60.0


async def until(condition: Callable[[], bool]) -> None:
    async with asyncio.timeout(TIMEOUT_S):
        while not condition():
            await asyncio.sleep(0.005)


def raise_its_error(playing: "asyncio.Task[Any]") -> None:
    """Raise what ended a demonstration, as the one error that the user should read."""
    if playing.cancelled() or (errors := playing.exception()) is None:
        return
    if isinstance(error := first_error(errors), TimeoutError):
        raise RunFailedError(f"the demonstration stopped answering: {error}".rstrip(": "))
    raise error
