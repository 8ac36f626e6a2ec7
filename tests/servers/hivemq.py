"""HiveMQ Community Edition."""

from collections.abc import Sequence
from pathlib import Path

from tests.servers.machine import cached, program, run
from tests.servers.server import Server

VERSION = "2025.5"

_INSTALL = "the package maven and Java 17 or later"
_CONFIG = """<?xml version="1.0"?>
<hivemq>
  <listeners>
    <tcp-listener><port>{port}</port><bind-address>{host}</bind-address></tcp-listener>
  </listeners>
  <mqtt><queued-messages><max-queue-size>200000</max-queue-size></queued-messages></mqtt>
  <anonymous-usage-statistics><enabled>false</enabled></anonymous-usage-statistics>
</hivemq>
"""


def jars() -> Path:
    """The folder of HiveMQ's jars, fetched with Maven on first use."""

    def fetch(folder: Path) -> None:
        run(
            program("mvn", install=_INSTALL),
            *("--batch-mode", "--quiet", "dependency:copy-dependencies"),
            *("--file", Path(__file__).with_name("hivemq-pom.xml")),
            f"-Dhivemq.version={VERSION}",
            f"-DoutputDirectory={folder}",
        )

    return cached(f"hivemq-{VERSION}", fetch)


class HiveMq(Server):
    def __init__(self) -> None:
        super().__init__()
        self.url = f"mqtt://{self.host}:{self.port}"
        # Java only needs to read its jars, which are in this user's cache.
        self._user = None

    def _prepare(self) -> None:
        for folder in ("conf", "data", "extensions"):
            (self.directory / folder).mkdir()
        self._write("conf/config.xml", _CONFIG.format(host=self.host, port=self.port))

    def _command(self) -> Sequence[str]:
        java = [program("java", install=_INSTALL), "-Xmx512m", "-XX:TieredStopAtLevel=1"]
        opened = ("java.lang", "java.nio", "sun.nio.ch", "jdk.internal.misc")
        return [
            *java,
            *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in opened),
            *("-cp", f"{jars()}/*", str(Path(__file__).with_name("HiveMq.java"))),
        ]

    def _answers(self, new_log: str) -> bool:
        return "listening" in new_log.splitlines()
