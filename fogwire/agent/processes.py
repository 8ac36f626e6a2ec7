"""Starting and stopping process groups, none of which outlives this process."""

import asyncio
import contextlib
import ctypes
import errno
import fcntl
import hashlib
import itertools
import logging
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from fogwire.agent import reaper
from fogwire.agent.task_input import StandardInput
from fogwire.errors import SettingsError, quoted

_PR_SET_DUMPABLE, _PR_SET_CHILD_SUBREAPER = 4, 36
_LOCK_WAIT_S = 5.0
"""Longer than the last agent's guard holds the lock while it kills that agent's workers."""
_POLL_S = 0.02
"""A group's end sends no signal, and the VMI's next worker is waiting for it."""
_ORPHANS_EVERY_S = 0.1
"""By the clock, since a burst of SIGCHLD can fill asyncio's queue and crowd out a SIGTERM."""

_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else lambda *_: 0
_log = logging.getLogger("fognode")


class Running(NamedTuple):
    exit_status: "asyncio.Task[int]"
    has_read_input: Callable[[], bool]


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
        # Each process costs three open files, and the usual soft limit is 1,024.
        self._file_limits = _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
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
    ) -> AsyncIterator[Running]:
        """Leaving the block ends the process, and whatever it started."""
        key = next(self._keys)

        def before_exec() -> None:
            # The child reports itself, so there is no moment at which it runs unknown.
            os.write(self._pipe, b"%d %d\n" % (key, os.getpid()))
            _kill_group_on_close(tripwire)
            resource.setrlimit(resource.RLIMIT_NOFILE, self._file_limits)

        self._groups[key] = None
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._tell_reaper, f"{key}")
            stack.callback(self._groups.pop, key)
            for end in (tripwire := os.pipe()):
                stack.callback(os.close, end)
            pipe = await stack.enter_async_context(StandardInput())
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=pipe.reading,
                stdout=output,
                stderr=output,
                cwd=self._folder,
                env=environ,
                start_new_session=True,
                preexec_fn=before_exec,
            )
            group = self._groups[key] = process.pid
            self._tell_reaper(f"{key} {group}")
            ended = asyncio.create_task(process.wait())
            stack.push_async_callback(self._stop, group, ended)
            pipe.give(stdin)
            yield Running(ended, pipe.was_read)

    async def reap_orphans(self) -> None:
        """Run until cancelled. It is for a process whose every child was started here."""
        while True:
            self._wait_for_orphans()
            await asyncio.sleep(_ORPHANS_EVERY_S)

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


def _kill_group_on_close(pipe: tuple[int, int]) -> None:
    """Have Linux kill the caller's group when the agent's ends of this pipe close.

    That holds even if the guard is killed with the agent. Whichever end closes first wakes the
    other, whose signal is set to SIGKILL.
    """
    for end in pipe if sys.platform == "linux" else ():
        # Some sandboxes have no signal-driven I/O. There the guard alone must do.
        with contextlib.suppress(OSError):
            fcntl.fcntl(end, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(end, fcntl.F_SETOWN, -os.getpid())
            fcntl.fcntl(end, fcntl.F_SETFL, os.O_ASYNC)


def objection_to_program(program: str, folder: Path) -> str | None:
    """Why a command that begins with this word could not start in this folder."""
    if "/" in program:
        if shutil.which(path := folder / program):
            return None
        if os.path.isfile(path):  # noqa: PTH113 (pathlib raises on a name that is too long)
            return f"{quoted(program)} is not executable: chmod +x it, or name its interpreter"
        return f"there is no program {quoted(program)}"
    if shutil.which(
        program, path=os.pathsep.join(str(folder / each) for each in os.get_exec_path())
    ):
        return None
    advice = ""
    if os.path.lexists(folder / program):
        advice = f"; for the file of that name, write {quoted('./' + program)}"
    elif " " in program:
        advice = "; give each word its own quotes"
    return f"there is no program {quoted(program)} on the PATH{advice}"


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
