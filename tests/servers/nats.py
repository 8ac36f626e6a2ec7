"""NATS, with its MQTT listener."""

from collections.abc import Sequence

from tests.servers.machine import program
from tests.servers.server import Server


class Nats(Server):
    def __init__(self) -> None:
        super().__init__()
        self.url = f"mqtt://{self.host}:{self.port}"

    def _prepare(self) -> None:
        lines = [
            "server_name: test",
            f"listen: {self.host}:{self._new_port()}",
            'jetstream { store_dir: "data" }',
            f'mqtt {{ listen: "{self.host}:{self.port}", ack_wait: "1s" }}',
        ]
        self._write("nats.conf", "\n".join([*lines, ""]))

    def _command(self) -> Sequence[str]:
        return [program("nats-server", install="the package nats-server"), "-c", "nats.conf"]

    def _answers(self, new_log: str) -> bool:
        return "Server is ready" in new_log
