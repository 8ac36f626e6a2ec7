"""The live demonstration's fog nodes: each a folder, a `fognode` process, and a sample server."""

import asyncio
import contextlib
import json
import os
import random
import socket
import sys
from collections.abc import Iterator
from pathlib import Path

from broker.errors import RunFailedError
from fogwire.agent.processes import Processes, without_secrets
from fogwire.transport.servers import MqttServer
from loadgen.demo import worker

_VMIS = "abc"
_WORKER = (sys.executable, "-I", "-S", worker.__file__)
_BELOW_EPHEMERAL = range(20_000, 32_000)
"""A VMI's port is free between leases, and the system must not lend it to a client then."""


def free_ports() -> Iterator[int]:
    for port in random.sample(_BELOW_EPHEMERAL, len(_BELOW_EPHEMERAL)):
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        yield port


class LiveNode:
    def __init__(self, name: str, folder: Path, ports: Iterator[int]) -> None:
        self.name = name
        self._folder = folder / name
        self._ports = {vmi: next(ports) for vmi in _VMIS}
        self._sample_port = next(ports)
        self._folder.mkdir()

    def set_work_ms(self, work_ms: float) -> None:
        """Nothing tells `fognode` of this. It has to find out by its probes."""
        vmis = {vmi: {"port": port, "work_ms": work_ms} for vmi, port in self._ports.items()}
        (written := self._folder / "vmis.new").write_text(json.dumps(vmis))
        written.replace(self._folder / "vmis.json")

    async def run(self, server: MqttServer, region: str) -> None:
        """Run until cancelled."""
        settings, log = self._write_settings(region), self._folder / "log"
        agent = (sys.executable, "-m", "fogwire.agent", str(settings), "--name", self.name)
        flags = ("--mqtt", str(server), "--topic-prefix", server.topic_prefix)
        environ = without_secrets(os.environ)
        async with contextlib.AsyncExitStack() as stack:
            output = stack.enter_context(log.open("wb")).fileno()
            processes = Processes(str(self._folder), self._folder, grace_s=3.0)
            await stack.enter_async_context(processes)
            exits = [
                await stack.enter_async_context(processes.running(command, environ, b"", output))
                for command in ((*_WORKER, str(self._sample_port)), (*agent, *flags))
            ]
            await asyncio.wait(
                [each.exit_status for each in exits], return_when=asyncio.FIRST_COMPLETED
            )
        last_words = log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise RunFailedError(f"the demonstration's node {self.name} ended: {last_words}")

    def _write_settings(self, region: str) -> Path:
        lines = [
            f'region = "{region}"',
            f'rtt_to = "127.0.0.1:{self._sample_port}"',
            f"run = {json.dumps(_WORKER, ensure_ascii=False)}",
            "measure_every_s = 0.2",
            "drain_timeout_s = 0",
        ]
        for vmi, port in self._ports.items():
            lines += [
                f"[vmis.{vmi}]",
                f'address = "http://127.0.0.1:{port}"',
                f'probe = "http://127.0.0.1:{self._sample_port}/{vmi}"',
            ]
        (path := self._folder / "node.toml").write_text("\n".join(lines), encoding="utf-8")
        return path
