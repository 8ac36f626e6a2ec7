"""One run of a program, as a local process or in a container."""

import atexit
import contextlib
import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from signal import SIGCONT, Signals

from tests.servers.machine import LOOPBACK


class Process:
    """A child process whose output is appended to a file. It does not outlive this interpreter."""

    def __init__(
        self,
        command: Sequence[str],
        log_file: Path,
        *,
        cwd: Path,
        env: Mapping[str, str] | None = None,
        user: str | None = None,
    ) -> None:
        with log_file.open("ab") as log:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=cwd,
                env=env,
                user=user,
            )
        self.pid = self._child.pid
        atexit.register(self._child.kill)

    def alive(self) -> bool:
        return self._child.poll() is None

    def signal(self, number: Signals) -> None:
        self._child.send_signal(number)

    def wait(self, timeout_s: float) -> int:
        return self._child.wait(timeout_s)

    def end(self, number: Signals, timeout_s: float) -> int:
        """Sends the signal and reaps the process, killing it if it lingers."""
        self.signal(number)
        self.signal(SIGCONT)
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.wait(timeout_s)
        finally:
            self._child.kill()
            atexit.unregister(self._child.kill)
        return self._child.wait()


class Container:
    """The same in a container, which sees `cwd` and its ports as this machine does."""

    def __init__(
        self, image: str, command: Sequence[str], log_file: Path, *, cwd: Path, ports: Sequence[int]
    ) -> None:
        from testcontainers.core.container import DockerContainer

        redirect = ["sh", "-c", 'exec "$@" >>"$0" 2>&1', str(log_file)]
        self._container = DockerContainer(image).with_command([*redirect, *command])
        self._container.with_volume_mapping(cwd, str(cwd), "rw")
        self._container.with_kwargs(
            entrypoint=[""], user=str(os.getuid() or 65534), working_dir=str(cwd), init=True
        )
        self._container.ports = {f"{port}/tcp": (LOOPBACK, port) for port in ports}
        self._container.start()

    def alive(self) -> bool:
        self._container.reload()
        return bool(self._container.status == "running")

    def signal(self, number: Signals) -> None:
        if self.alive():
            self._container.get_wrapped_container().kill(number.name)

    def wait(self, timeout_s: float) -> int:
        return int(self._container.get_wrapped_container().wait(timeout=timeout_s)["StatusCode"])

    def end(self, number: Signals, timeout_s: float) -> int:
        try:
            self.signal(number)
            return self.wait(timeout_s)
        finally:
            self._container.stop()
