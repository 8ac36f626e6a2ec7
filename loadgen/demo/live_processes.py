"""Running the live demonstration's programs, so that none outlives it however it ends."""

import asyncio
import contextlib
import os
from pathlib import Path

from broker.errors import RunFailedError
from fogwire.agent.processes import Processes, without_secrets
from loadgen.demo.live_plant import Command

_GRACE_S = 3.0
"""Time for an agent to stop its own workers."""


async def run_together(name: str, folder: Path, *commands: Command) -> None:
    """Run until cancelled. If one of them ends, that is an error."""
    log, environ = folder / "log", without_secrets(os.environ)
    async with contextlib.AsyncExitStack() as stack:
        output = stack.enter_context(log.open("wb")).fileno()
        processes = await stack.enter_async_context(Processes(str(folder), folder, _GRACE_S))
        running = [
            await stack.enter_async_context(processes.running(command, environ, b"", output))
            for command in commands
        ]
        exits = [each.exit_status for each in running]
        await asyncio.wait(exits, return_when=asyncio.FIRST_COMPLETED)
    last_words = log.read_text(errors="replace").strip().rpartition("\n")[2]
    raise RunFailedError(f"the demonstration's {name} ended: {last_words}")
