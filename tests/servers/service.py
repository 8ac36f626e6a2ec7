"""`fogbroker serve` as a real process."""

import json
import os
import sys
import tempfile
import urllib.error
import urllib.request
from collections.abc import Mapping, Sequence
from pathlib import Path
from signal import SIGKILL, SIGTERM, Signals
from typing import Any, Self

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from tests.servers.machine import LOOPBACK, free_port
from tests.servers.running import Process
from tests.servers.waiting import eventually

FOGBROKER = (sys.executable, "-m", "fogcli")
READY_TIMEOUT_S = 90.0


def environment(variables: Mapping[str, str] | None = None) -> dict[str, str]:
    """This process's environment, less any FOGBROKER_ setting of the developer's own."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("FOGBROKER_")}
    return {**inherited, "OMP_NUM_THREADS": "1", **(variables or {})}


def http_get(url: str, timeout_s: float = 10.0) -> tuple[int, str]:
    """The status and the body. The status is 0 when nothing answers."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=timeout_s) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as refusal:
        with refusal:
            return refusal.code, refusal.read().decode()
    except OSError as error:
        return 0, str(error)


class Service:
    """Started by `with`, which waits for /readyz unless `wait` is off, and always reaps it.

    It runs in the configuration's folder, so its default journal is there too. It keeps its HTTP
    address and its log from one `start` to the next. Every method blocks.
    """

    def __init__(
        self,
        config: Path,
        *,
        mqtt: str | None = None,
        kafka: str | None = None,
        state: str | Path | None = None,
        env: Mapping[str, str] | None = None,
        args: Sequence[str] = (),
        wait: bool = True,
    ) -> None:
        self.config = config.absolute()
        self.state = str(state or self.config.with_name("fogbroker.db"))
        self.port = free_port()
        self.http = f"{LOOPBACK}:{self.port}"
        self.url = f"http://{self.http}"
        flags = {"--mqtt": mqtt, "--kafka": kafka, "--state": self.state, "--http": self.http}
        given = [word for flag, value in flags.items() if value for word in (flag, value)]
        self.command = [*FOGBROKER, "serve", str(self.config), *given, *args]
        self.env = environment(env)
        self._wait = wait
        self._process: Process | None = None

    def __enter__(self) -> Self:
        descriptor, name = tempfile.mkstemp(prefix="fogbroker-serve-", suffix=".log")
        os.close(descriptor)
        self._log_file = Path(name)
        try:
            self.start(wait=self._wait)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self.kill()
        self._log_file.unlink()

    @property
    def process(self) -> Process:
        assert self._process is not None, "the service was never started"
        return self._process

    @property
    def pid(self) -> int:
        return self.process.pid

    def start(self, *, wait: bool = True) -> None:
        assert self._process is None or not self.alive(), "the service is already running"
        self._process = Process(self.command, self._log_file, cwd=self.config.parent, env=self.env)
        if wait:
            self.wait_ready()

    def wait_ready(self, timeout_s: float = READY_TIMEOUT_S) -> None:
        def ready() -> bool:
            assert self.alive(), f"the service exited with status {self.wait()}"
            return self.ready()

        try:
            eventually(ready, timeout_s=timeout_s, what="/readyz")
        except AssertionError as failure:
            raise AssertionError(f"{failure}. Its log:\n{self.log()[-4000:]}") from None

    def alive(self) -> bool:
        return self.process.alive()

    def signal(self, number: Signals) -> None:
        self.process.signal(number)

    def wait(self, timeout_s: float = 60.0) -> int:
        """The exit status, once it has exited by itself."""
        return self.process.wait(timeout_s)

    def stop(self, timeout_s: float = 30.0) -> int:
        """Sends SIGTERM and returns the exit status, which is -9 if it had to be killed."""
        return self.process.end(SIGTERM, timeout_s)

    def kill(self) -> None:
        self.process.end(SIGKILL, 30.0)

    def log(self) -> str:
        """Standard output and standard error together."""
        return self._log_file.read_text(errors="replace")

    def events(self) -> list[dict[str, Any]]:
        """The log's complete JSON lines."""
        lines = self.log().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    def get(self, path: str) -> tuple[int, str]:
        return http_get(self.url + path)

    def ready(self) -> bool:
        return self.get("/readyz")[0] == 200

    def status(self) -> Any:
        return json.loads(self._body("/status"))

    def metrics(self) -> list[Sample]:
        families = text_string_to_metric_families(self._body("/metrics"))
        return [sample for family in families for sample in family.samples]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples with this name and at least these labels; 0 if there are none."""
        return sum(
            sample.value
            for sample in self.metrics()
            if sample.name == name and labels.items() <= sample.labels.items()
        )

    def _body(self, path: str) -> str:
        status, body = self.get(path)
        assert status == 200, f"{path} answered {status}: {body}"
        return body
