"""The life that every test server shares: a directory, fixed ports, start, stop and kill."""

import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from signal import SIGKILL, SIGTERM, Signals
from typing import ClassVar, Self

from tests.servers.machine import LOOPBACK, free_port, use_docker
from tests.servers.running import Container, Process
from tests.servers.waiting import eventually

START_TIMEOUT_S = 180.0
STOP_TIMEOUT_S = 60.0


class Server(ABC):
    """Started by `with`. It keeps its ports and its data from one `start` to the next.

    Every method blocks: call it through `asyncio.to_thread` where the event loop must go on.
    """

    image: ClassVar[str | None] = None
    stop_signal: ClassVar[Signals] = SIGTERM
    kill_signal: ClassVar[Signals] = SIGKILL
    host = LOOPBACK

    def __init__(self) -> None:
        self._image = self.image if self.image and use_docker() else None
        self._bind = "0.0.0.0" if self._image else LOOPBACK
        self._ports: list[int] = []
        self._running: Process | Container | None = None
        # Root runs servers as nobody, so that they meet the file permissions that a user would.
        self._user = "nobody" if os.getuid() == 0 else None
        self.port = self._new_port()

    def __enter__(self) -> Self:
        self.directory = Path(tempfile.mkdtemp(prefix=f"fogbroker-{type(self).__name__.lower()}-"))
        try:
            self._write("server.log", "")
            self._hand_over(self.directory)
            self._prepare()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        shutil.rmtree(self.directory, ignore_errors=True)

    def start(self) -> None:
        """Returns once the server answers."""
        assert self._running is None, "the server is already running"
        log_start = len(self.log())
        running = self._running = self._launch(self._command())

        def answers() -> bool:
            assert running.alive(), f"{type(self).__name__} exited:\n{self.log()[-4000:]}"
            return self._answers(self.log()[log_start:])

        eventually(answers, timeout_s=START_TIMEOUT_S, what=f"{type(self).__name__} to start")

    def stop(self) -> None:
        """A clean shutdown."""
        self._end(self.stop_signal)

    def kill(self) -> None:
        """A crash."""
        self._end(self.kill_signal)

    def signal(self, number: Signals) -> None:
        assert self._running is not None, "the server is not running"
        self._running.signal(number)

    def log(self) -> str:
        return (self.directory / "server.log").read_text(errors="replace")

    @abstractmethod
    def _prepare(self) -> None:
        """Fills the directory before the first start."""

    @abstractmethod
    def _command(self) -> Sequence[str]: ...

    @abstractmethod
    def _answers(self, new_log: str) -> bool: ...

    def _new_port(self) -> int:
        self._ports.append(free_port())
        return self._ports[-1]

    def _write(self, name: str, text: str) -> Path:
        path = self.directory / name
        path.write_text(text)
        self._hand_over(path)
        return path

    def _hand_over(self, path: Path) -> None:
        if self._user:
            shutil.chown(path, self._user)

    def _launch(self, command: Sequence[str]) -> Process | Container:
        log_file = self.directory / "server.log"
        if self._image:
            return Container(self._image, command, log_file, cwd=self.directory, ports=self._ports)
        return Process(command, log_file, cwd=self.directory, user=self._user)

    def _run(self, command: Sequence[str]) -> None:
        """Runs one of the server's own tools to its end."""
        tool = self._launch(command)
        try:
            status = tool.wait(START_TIMEOUT_S)
        finally:
            tool.end(SIGKILL, STOP_TIMEOUT_S)
        assert status == 0, f"{command[0]} failed:\n{self.log()[-4000:]}"

    def _end(self, number: Signals) -> None:
        running, self._running = self._running, None
        if running is not None:
            running.end(number, STOP_TIMEOUT_S)
