"""The live demonstration's plant: two halls and three boxes, as files and commands."""

import json
import random
import socket
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from fogwire.transport.servers import MqttServer
from loadgen.demo import switches, worker

REGION = "plant"
HALLS = ("hall-a", "hall-b")
WORKER = (sys.executable, "-I", "-S", worker.__file__)

_BELOW_EPHEMERAL = range(20_000, 32_000)
"""A VMI's port is free between leases, and the system must not lend it to a client then."""

Command = tuple[str, ...]


@dataclass(frozen=True)
class BoxDesign:
    """What the switches and the workers are told. The agents are not, and must measure it."""

    round_trips_ms: tuple[float, float]
    work_ms: Mapping[str, float]
    vmis: str


BOXES = {
    "box-a": BoxDesign((2, 400), {"control": 10}, "abcd"),
    "box-b": BoxDesign((400, 2), {"control": 10}, "abcd"),
    "gpu-box": BoxDesign((80, 80), {"control": 10, "vision": 150}, "abcdefg"),
}
"""The delays lie far apart, since a busy machine adds tens of milliseconds to each."""


def _free_ports() -> Iterator[int]:
    for port in random.sample(_BELOW_EPHEMERAL, len(_BELOW_EPHEMERAL)):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        yield port


class LiveNode:
    """One box: a folder, its `fognode`, and a server of samples for that to time."""

    def __init__(self, name: str, folder: Path, ports: Iterator[int]) -> None:
        self.name, self.design, self.folder = name, BOXES[name], folder / name
        self.vmi_ports = {vmi: next(ports) for vmi in self.design.vmis}
        self.sample_port = next(ports)
        self.sample_command = (*WORKER, str(self.sample_port))
        self.folder.mkdir()
        self.set_work_ms(self.design.work_ms)

    def set_work_ms(self, work_ms: Mapping[str, float]) -> None:
        """Nothing tells `fognode` of this. It has to find out by its probes."""
        (written := self.folder / "work.new").write_text(json.dumps(dict(work_ms)))
        written.replace(self.folder / "work.json")

    def agent_command(self, server: MqttServer) -> Command:
        flags = ("--name", self.name, "--mqtt", str(server), "--topic-prefix", server.topic_prefix)
        return (sys.executable, "-m", "fogwire.agent", str(self.folder / "node.toml"), *flags)

    def write_settings(self, switch_urls: Mapping[str, str], more: str) -> None:
        lines = [
            f'region = "{REGION}"',
            f"run = {json.dumps(WORKER, ensure_ascii=False)}",
            'ready_when = "listening"',
            more,
            *(f'rtt_to.{hall} = "{url}/{self.sample_port}"' for hall, url in switch_urls.items()),
        ]
        for vmi, port in self.vmi_ports.items():
            lines += [f"[vmis.{vmi}]", f'address = "http://127.0.0.1:{port}"']
            lines += [
                f'probe.{service} = "http://127.0.0.1:{self.sample_port}/{service}"'
                for service in self.design.work_ms
            ]
        (self.folder / "node.toml").write_text("\n".join(lines), encoding="utf-8")


class LivePlant:
    """`agent_settings` are further lines for each agent's file."""

    def __init__(self, folder: Path, agent_settings: str = "") -> None:
        ports = _free_ports()
        self.config = folder / "fogbroker.toml"
        self.config.write_text(f'[regions.{REGION}]\nopen_fleet = true\nobjective = "qoe"\n')
        self.nodes = {name: LiveNode(name, folder, ports) for name in BOXES}
        self._switch_ports = {hall: next(ports) for hall in HALLS}
        self.switch_urls = {h: f"http://127.0.0.1:{port}" for h, port in self._switch_ports.items()}
        for node in self.nodes.values():
            node.write_settings(self.switch_urls, agent_settings)

    @property
    def switches_command(self) -> Command:
        round_trips_ms = {
            self._switch_ports[hall]: {
                port: node.design.round_trips_ms[number]
                for node in self.nodes.values()
                for port in (node.sample_port, *node.vmi_ports.values())
            }
            for number, hall in enumerate(HALLS)
        }
        return (sys.executable, "-I", "-S", switches.__file__, json.dumps(round_trips_ms))
