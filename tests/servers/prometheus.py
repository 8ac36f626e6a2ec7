"""Prometheus, scraping one service as the job "fogbroker"."""

import json
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

from tests.servers.machine import program
from tests.servers.server import Server
from tests.servers.service import http_get


class Prometheus(Server):
    def __init__(self, target: str, rules: str) -> None:
        super().__init__()
        self._target = target
        self._rules = rules

    def api(self, path: str, **parameters: str) -> Any:
        url = f"http://{self.host}:{self.port}/api/v1/{path}?{urlencode(parameters)}"
        status, body = http_get(url)
        assert status == 200, f"{parameters}: {body}"
        return json.loads(body)["data"]

    def query(self, expression: str, at: float | None = None) -> list[float]:
        found = self.api("query", query=expression, time=str(at or ""))["result"]
        return [float(each["value"][1]) for each in found]

    def _prepare(self) -> None:
        self._write("rules.yaml", self._rules)
        job = {"job_name": "fogbroker", "static_configs": [{"targets": [self._target]}]}
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": ["rules.yaml"],
            "scrape_configs": [job],
        }
        self._write("prometheus.yml", json.dumps(settings))

    def _command(self) -> Sequence[str]:
        prometheus = program("prometheus", install="the package prometheus")
        files = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        return [prometheus, *files, f"--web.listen-address={self.host}:{self.port}"]

    def _answers(self, new_log: str) -> bool:
        return "Server is ready to receive web requests" in new_log
