"""RabbitMQ, with its MQTT plugin."""

from collections.abc import Sequence
from pathlib import Path
from signal import SIGKILL

from tests.servers.machine import MissingToolError, accepts, program
from tests.servers.running import Process
from tests.servers.server import STOP_TIMEOUT_S, Server
from tests.servers.waiting import eventually

# The script on Debian's path would switch to the system's own node, and its folders.
_SCRIPT = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
_INSTALL = "the package rabbitmq-server"


class RabbitMq(Server):
    """It has a port mapper of its own, which Erlang would otherwise start and leave running."""

    def __init__(self) -> None:
        if not _SCRIPT.exists():
            raise MissingToolError(f"RabbitMQ is not installed: install {_INSTALL}")
        super().__init__()
        self.url = f"mqtt://{self.host}:{self.port}"
        self._mapper_port, self._erlang_port = self._new_port(), self._new_port()
        self._mapper: Process | None = None

    def __exit__(self, *_: object) -> None:
        if self._mapper is not None:
            self._mapper.end(SIGKILL, STOP_TIMEOUT_S)
        super().__exit__()

    def _prepare(self) -> None:
        self._write("plugins", "[rabbitmq_mqtt].\n")
        self._write("rabbitmq-env.conf", "")
        lines = [
            "listeners.tcp = none",
            f"mqtt.listeners.tcp.1 = {self.host}:{self.port}",
            f"distribution.listener.interface = {self.host}",
            "log.console = true",
        ]
        self._write("rabbitmq.conf", "\n".join([*lines, ""]))
        mapper = [program("epmd", install=_INSTALL), "-address", self.host, "-port"]
        log_file = self.directory / "server.log"
        self._mapper = Process([*mapper, str(self._mapper_port)], log_file, cwd=self.directory)
        eventually(lambda: accepts(self._mapper_port))

    def _command(self) -> Sequence[str]:
        home = self.directory
        variables = {
            "HOME": home,
            "ERL_EPMD_ADDRESS": self.host,
            "ERL_EPMD_PORT": self._mapper_port,
            "RABBITMQ_CONF_ENV_FILE": home / "rabbitmq-env.conf",
            "RABBITMQ_CONFIG_FILE": home / "rabbitmq.conf",
            "RABBITMQ_ENABLED_PLUGINS_FILE": home / "plugins",
            "RABBITMQ_MNESIA_BASE": home / "data",
            "RABBITMQ_LOG_BASE": home / "logs",
            "RABBITMQ_NODENAME": "test@localhost",
            "RABBITMQ_DIST_PORT": self._erlang_port,
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false +sbwt none",
            # With this the script becomes the server, and so a signal reaches it.
            "RUNNING_UNDER_SYSTEMD": "true",
        }
        return ["env", *(f"{name}={value}" for name, value in variables.items()), str(_SCRIPT)]

    def _answers(self, new_log: str) -> bool:
        return "Server startup complete" in new_log
