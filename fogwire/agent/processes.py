"""Starting and stopping process groups, none of which outlives this process."""

import asyncio
import contextlib
import ctypes
import errno
import hashlib
import itertools
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Self, cast

from fogwire.agent import reaper
from fogwire.errors import SettingsError

_PR_SET_PDEATHSIG, _PR_SET_DUMPABLE, _PR_SET_CHILD_SUBREAPER = 1, 4, 36
_LOCK_WAIT_S = 5.0
_POLL_S = 0.02

_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else lambda *_: 0
_log = logging.getLogger("fognode")


class _Exit(asyncio.SubprocessProtocol):
    """`Process.wait` would wait for the pipe too, which a worker's child may be holding."""

    def __init__(self) -> None:
        self.happened = asyncio.Event()

    def process_exited(self) -> None:
        self.happened.set()


class Processes:
    """On Linux, only one with the same `identity` is open on a host at a time."""

    def __init__(self, identity: str, folder: Path, grace_s: float) -> None:
        self._identity = identity
        self._folder = folder
        self._grace_s = grace_s
        self._keys = itertools.count()
        self._groups: dict[int, int | None] = {}
        """None while its first process is being started."""

    async def __aenter__(self) -> Self:
        # Otherwise a worker could read this process's passwords from /proc.
        _prctl(_PR_SET_DUMPABLE, ctypes.c_ulong(0))
        # A dead orphan counts in its group until it is waited for, and init may be slow to.
        _prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
        self._lock = await _lock(self._identity)
        self._reaper = await self._start_reaper()
        self._watching = asyncio.create_task(self._watch_reaper())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._watching.cancel()
        await asyncio.gather(self._watching, return_exceptions=True)
        os.close(self._pipe)
        await self._reaper.wait()
        self._lock.close()

    @contextlib.asynccontextmanager
    async def running(
        self,
        command: Sequence[str],
        environ: Mapping[str, str],
        stdin: bytes,
        output: int | None = None,
    ) -> AsyncIterator["asyncio.Task[int]"]:
        """Give its exit status to come. Leaving the block ends it, and whatever it started."""
        key, parent = next(self._keys), os.getpid()

        def before_exec() -> None:
            # The child reports itself, so there is no moment at which it runs unknown.
            os.write(self._pipe, b"%d %d\n" % (key, os.getpid()))
            # This still holds if the reaper is killed together with the agent.
            _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
            if os.getppid() != parent:
                os._exit(1)

        async def status() -> int:
            await exited.happened.wait()
            return process.get_returncode() or 0

        self._groups[key] = None
        try:
            process, exited = await asyncio.get_running_loop().subprocess_exec(
                _Exit,
                *command,
                stdout=output,
                stderr=output,
                cwd=self._folder,
                env=environ,
                start_new_session=True,
                preexec_fn=before_exec,
            )
            group = self._groups[key] = process.get_pid()
            self._tell_reaper(f"{key} {group}")
            with contextlib.closing(process):
                pipe = cast(asyncio.WriteTransport, process.get_pipe_transport(0))
                pipe.write(stdin)
                pipe.close()
                ended = asyncio.create_task(status())
                try:
                    yield ended
                finally:
                    await self._stop(group, ended)
        finally:
            del self._groups[key]
            self._tell_reaper(f"{key}")

    async def _stop(self, group: int, ended: "asyncio.Task[int]") -> None:
        for number, patience_s in ((signal.SIGTERM, self._grace_s), (signal.SIGKILL, 1.0)):
            give_up_at = time.monotonic() + patience_s
            reaper.signal_group(group, number)
            await asyncio.wait([ended], timeout=patience_s)
            while ended.done() and time.monotonic() < give_up_at:
                self._wait_for_orphans()
                if not reaper.signal_group(group, 0):
                    return
                await asyncio.sleep(_POLL_S)
        await ended

    def _wait_for_orphans(self) -> None:
        """Leave this process's own children to asyncio, which wants their exit status."""
        own = {*self._groups.values(), self._reaper.pid}
        with contextlib.suppress(ChildProcessError):
            while sys.platform == "linux" and None not in own:
                dead = os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
                if dead is None or dead.si_pid in own:
                    return
                os.waitpid(dead.si_pid, 0)

    async def _start_reaper(self) -> asyncio.subprocess.Process:
        reading, self._pipe = os.pipe()
        try:
            for key, group in self._groups.items():
                self._tell_reaper(f"{key} {group or ''}")
            return await asyncio.create_subprocess_exec(
                *(sys.executable, "-I", "-S", reaper.__file__),
                stdin=reading,
                stdout=subprocess.DEVNULL,
                env=without_secrets(os.environ),
                pass_fds=[self._lock.fileno()],
                start_new_session=True,
            )
        finally:
            os.close(reading)

    async def _watch_reaper(self) -> None:
        while True:
            status = await self._reaper.wait()
            _log.warning("the process that guards the workers ended (%d); starting another", status)
            os.close(self._pipe)
            self._reaper = await self._start_reaper()
            await asyncio.sleep(0.5)

    def _tell_reaper(self, line: str) -> None:
        with contextlib.suppress(BrokenPipeError):
            os.write(self._pipe, f"{line}\n".encode())


def without_secrets(environ: Mapping[str, str]) -> dict[str, str]:
    """Less the agent's own settings, any of which may hold a password or lead to one."""
    own = ("FOGBROKER_", "CREDENTIALS_DIRECTORY", "NOTIFY_SOCKET")
    return {name: value for name, value in environ.items() if not name.startswith(own)}


async def _lock(identity: str) -> socket.socket:
    """An abstract socket's name needs no file, and is free again when its last holder dies."""
    lock, give_up_at = socket.socket(socket.AF_UNIX), time.monotonic() + _LOCK_WAIT_S
    while sys.platform == "linux":
        try:
            lock.bind(f"\0fognode-{hashlib.sha256(identity.encode()).hexdigest()}")
            break
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > give_up_at:
                lock.close()
                if error.errno == errno.EADDRINUSE:
                    raise SettingsError(f"another fognode here already runs {identity}") from None
                raise
        await asyncio.sleep(_POLL_S)
    return lock
