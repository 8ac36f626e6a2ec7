"""The example gateways and node, run against the example factory."""

import asyncio
import hashlib
import re
import shutil
import signal
import sys

import pytest

from fogwire.protocol.topics import Address
from fogwire.transport.link import LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink, server_at
from tests.servers.machine import CHECKOUT, cached, program, run
from tests.servers.mosquitto import Mosquitto
from tests.servers.running import Process
from tests.servers.service import Service, environment
from tests.servers.waiting import eventually

EXAMPLES = CHECKOUT / "examples"
pytestmark = pytest.mark.server

A_GRANT = r"edge-1/a for \d+\.\d\d\n"


@pytest.fixture(scope="module")
def server():
    with Mosquitto(websockets=True) as own:
        yield own


@pytest.fixture(scope="module")
def plant(server, tmp_path_factory):
    config = tmp_path_factory.mktemp("plant") / "factory.toml"
    config.write_text((EXAMPLES / "factory.toml").read_text())
    with Service(config, mqtt=server.url) as service:
        yield service


@pytest.fixture
def one_lease_comes_and_goes(plant):
    before = plant.metric("fogbroker_leases_ended_total", reason="released")
    yield
    eventually(lambda: plant.metric("fogbroker_leases_ended_total", reason="released") > before)
    assert plant.metric("fogbroker_vmis", state="leased") == 0


async def bring_back(url):
    """The other tests need the node that one of them stops."""
    async with ReconnectingLink(server_at(url), LinkOptions(), on_deliveries=list) as connection:
        connection.publish([(Address("plant", "status", "edge-1"), b'{"type": "up"}')])


def test_the_shortest_gateway_is_ten_lines_or_fewer():
    lines = (EXAMPLES / "python/gateway.py").read_text().replace("\n\n\n", "\n\n").splitlines()
    assert len(lines) <= 10


@pytest.mark.usefixtures("one_lease_comes_and_goes")
@pytest.mark.parametrize("example", ["gateway.py", "blocking.py"])
def test_the_shortest_gateway_takes_a_lease(server, example):
    text = (EXAMPLES / "python" / example).read_text()
    code, count = re.subn(r"mqtt://[\d.:]+", server.url, text)
    assert count == 1
    assert re.fullmatch(A_GRANT, run(sys.executable, "-c", code, env=environment()))


@pytest.mark.usefixtures("one_lease_comes_and_goes")
def test_the_shell_gateway_takes_a_lease(server):
    program("mosquitto_pub", install="the package mosquitto-clients")
    said = run(EXAMPLES / "shell/gateway.sh", "-h", server.host, "-p", str(server.port))
    assert re.findall(r'"type":"(\w+)"', said) == ["granted", "released"]


@pytest.mark.usefixtures("one_lease_comes_and_goes")
@pytest.mark.parametrize("listener", ["url", "websocket_url"])
def test_the_javascript_gateway_takes_a_lease(server, tmp_path, listener):
    node, npm = (program(name, install="Node.js and npm") for name in ("node", "npm"))
    manifest = EXAMPLES / "node/package.json"

    def install(folder):
        shutil.copy(manifest, folder)
        run(npm, "install", "--no-audit", "--no-fund", "--ignore-scripts", cwd=folder)

    installed = cached(f"mqttjs-{hashlib.sha256(manifest.read_bytes()).hexdigest()[:12]}", install)
    (tmp_path / "node_modules").symlink_to(installed / "node_modules")
    script = shutil.copy(EXAMPLES / "node/gateway.mjs", tmp_path)
    assert re.fullmatch(f"{A_GRANT}released\n", run(node, script, getattr(server, listener)))


@pytest.mark.usefixtures("one_lease_comes_and_goes")
def test_the_node_runs_the_work_of_a_gateway(server, plant, tmp_path):
    log = tmp_path / "node.log"
    command = [sys.executable, str(EXAMPLES / "python/node.py"), server.url]
    node = Process(command, log, cwd=tmp_path, env=environment())
    try:
        eventually(lambda: "is up" in log.read_text())
        said = run(sys.executable, EXAMPLES / "python/work.py", server.url, env=environment())
        eventually(lambda: "stops" in log.read_text())
    finally:
        node.end(signal.SIGINT, 30)
        asyncio.run(bring_back(server.url))
        eventually(lambda: plant.metric("fogbroker_node_up", node="edge-1"))
    assert said == "sending frames to edge-1/a\ndone\n"
    assert log.read_text().splitlines() == [
        "edge-1 is up",
        "VMI a starts {'model': 'welds'} for 'camera-2'",
        "VMI a stops: released",
    ]
