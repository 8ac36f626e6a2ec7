"""The example gateways and node, run against the example factory."""

import asyncio
import re
import signal
import sys

import pytest

from fogwire.protocol.topics import Address
from fogwire.transport.link import LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink, server_at
from tests.examples.javascript import javascript_gateway
from tests.servers.machine import CHECKOUT, program, run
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
def test_the_javascript_gateway_holds_a_lease_over_websockets_until_sigterm(server, tmp_path):
    with javascript_gateway(tmp_path, server.websocket_url) as (process, log):
        eventually(log)
        assert process.end(signal.SIGTERM, 30) == 0
        assert re.fullmatch(A_GRANT, log())


@pytest.mark.usefixtures("one_lease_comes_and_goes")
def test_the_kept_lease_does_its_jobs(server):
    said = run(sys.executable, EXAMPLES / "python/keep.py", server.url, "2", env=environment())
    assert said == "job 1 goes to edge-1/a\njob 2 goes to edge-1/a\n"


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
