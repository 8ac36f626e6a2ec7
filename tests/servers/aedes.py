"""Aedes, which can also enforce the limits of a managed MQTT service."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from tests.servers.certificates import Authority
from tests.servers.npm import node, node_modules
from tests.servers.server import Server


def modules() -> Path:
    return node_modules({"aedes": "1.2"})


class Aedes(Server):
    """`limits` are those of aedes.mjs. With `alpn` among them, it needs `tls`."""

    def __init__(self, *, tls: Authority | None = None, **limits: object) -> None:
        super().__init__()
        self.url = f"{'mqtts' if tls else 'mqtt'}://{self.host}:{self.port}"
        # Its modules are in this user's cache.
        self._user = None
        self._limits = {"port": self.port, **limits}
        if tls:
            own = tls.issue("aedes")
            self._limits |= {"cert_file": str(own.cert_file), "key_file": str(own.key_file)}

    def deny(self, topics: str | None) -> None:
        """Cut off whoever publishes on a topic with this pattern. It needs `denied="denied"`."""
        self._write("denied.new", topics or "^$").rename(self.directory / "denied")

    def broken_limits(self) -> list[str]:
        return re.findall(r"^broke (\w+):", self.log(), re.MULTILINE)

    def _prepare(self) -> None:
        (self.directory / "node_modules").symlink_to(modules())
        self._write("aedes.mjs", Path(__file__).with_name("aedes.mjs").read_text())
        self.deny(None)

    def _command(self) -> Sequence[str]:
        return [node(), "aedes.mjs", json.dumps(self._limits)]

    def _answers(self, new_log: str) -> bool:
        return "listening" in new_log
