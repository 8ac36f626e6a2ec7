"""Node-RED, with no editor, running one file of flows."""

import json
from collections.abc import Sequence
from pathlib import Path

from tests.servers.npm import node, node_modules
from tests.servers.server import Server


def modules() -> Path:
    return node_modules({"node-red": "4.1"})


class NodeRed(Server):
    def __init__(self, flows: Sequence[object]) -> None:
        super().__init__()
        # Its modules are in this user's cache.
        self._user = None
        self._flows = flows

    def _prepare(self) -> None:
        settings = {
            "uiHost": self.host,
            "uiPort": self.port,
            "httpAdminRoot": False,
            "credentialSecret": False,
            "mqttReconnectTime": 500,
            "telemetry": {"enabled": False, "updateNotification": False},
            "externalModules": {"autoInstall": False, "palette": {"allowInstall": False}},
        }
        self._write("settings.js", f"module.exports = {json.dumps(settings)};")
        self._write("flows.json", json.dumps(self._flows))

    def _command(self) -> Sequence[str]:
        script = modules() / "node-red/red.js"
        return [node(), str(script), "--userDir", ".", "--settings", "settings.js", "flows.json"]

    def _answers(self, new_log: str) -> bool:
        return "Started flows" in new_log
