"""Building plans in another process, since a thread would hold the interpreter against the loop.

That process runs `serve_parent`. It answers each job on its input with a result on
its output, and ends when its input does. Each is a pickle after its length.
"""

import asyncio
import contextlib
import os
import pickle
import struct
import sys
from collections.abc import Callable
from typing import TypeVar

from broker.errors import BadInputError, RunFailedError

_IDLE_S = 60.0
"""It takes a second to start and about 100 MB to keep, so it stays only while plans keep coming."""
_LENGTH = struct.Struct("!Q")
_PROGRAM = f"""
import os
if os.name == "posix":
    os.setpgid(0, 0)
    os.nice(5)
from {__name__} import serve_parent
serve_parent()
"""
"""Before its slow imports, it leaves the reach of Ctrl-C and lowers its priority. In a session of
its own, Linux would give it an equal share of the processor all the same."""

_Built = TypeVar("_Built")


class BuildProcess:
    """It takes one job at a time. A job that is cancelled ends the process."""

    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None
        self._idling: asyncio.Task[None] | None = None

    async def run(self, build: Callable[[], _Built]) -> _Built:
        if self._idling is not None:
            idling, self._idling = self._idling, None
            idling.cancel()
        try:
            # A large plan takes tens of milliseconds to read, in which a thread gives way often.
            result = await self._exchange(await asyncio.to_thread(pickle.dumps, build))
            built: _Built | Exception = await asyncio.to_thread(pickle.loads, result)
        except BaseException:
            await self.close()
            raise
        self._idling = asyncio.create_task(self._close_when_idle())
        if isinstance(built, Exception):
            raise built
        return built

    async def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def _close_when_idle(self) -> None:
        try:
            await asyncio.sleep(_IDLE_S)
        finally:
            # Cancelled by anything but a new job, the loop is ending.
            if self._idling is asyncio.current_task():
                await self.close()

    async def _exchange(self, job: bytes) -> bytes:
        if self._process is None or self._process.returncode is not None:
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-c", _PROGRAM),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env={**os.environ, "OMP_NUM_THREADS": "1"},
            )
        process = self._process
        assert process.stdin is not None
        assert process.stdout is not None
        try:
            process.stdin.write(_LENGTH.pack(len(job)) + job)
            (length,) = _LENGTH.unpack(await process.stdout.readexactly(_LENGTH.size))
            return await process.stdout.readexactly(length)
        except (asyncio.IncompleteReadError, OSError, RuntimeError):
            status = await process.wait()
            raise RunFailedError(
                f"the process that builds plans ended with status {status}"
            ) from None


def serve_parent() -> None:
    jobs, results = sys.stdin.buffer, sys.stdout.buffer
    with contextlib.suppress(BrokenPipeError):
        while header := jobs.read(_LENGTH.size):
            result = pickle.dumps(_outcome_of(pickle.loads(jobs.read(*_LENGTH.unpack(header)))))
            results.write(_LENGTH.pack(len(result)) + result)
            results.flush()


def _outcome_of(build: Callable[[], _Built]) -> _Built | Exception:
    try:
        return build()
    except BadInputError as error:
        return error
    except Exception as error:
        return RunFailedError(f"building a plan failed ({error!r})")
