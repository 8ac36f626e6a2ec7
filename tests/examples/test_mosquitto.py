"""The example Mosquitto configuration, as it is shipped but for its port."""

import contextlib
import json

import pytest

from fogwire import Gateway, LinkRefusedError, MqttServer, Node
from fogwire.operators.cordons import set_cordon
from fogwire.operators.operator_link import OperatorLink
from fogwire.operators.tap import tap
from fogwire.protocol.topics import ANY, Address
from fogwire.transport.link import LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink
from tests.fogwire.region import GRANTED_MS, Served
from tests.servers.machine import CHECKOUT
from tests.servers.mosquitto import TUNED_SETTINGS, Mosquitto
from tests.servers.waiting import eventually_async

EXAMPLE = CHECKOUT / "examples/mosquitto"
USERS = ("fogbroker", "operator", "edge-1", "robot-1", "robot-2")
OPEN = "open_fleet = true"


class ExampleMosquitto(Mosquitto):
    def __init__(self, authority):
        super().__init__(passwords={user: f"{user}-password" for user in USERS})
        self._authority = authority

    def _prepare(self):
        super()._prepare()
        certificate = self._authority.issue("mosquitto")
        settings = (EXAMPLE / "mosquitto.conf").read_text()
        listener = f"listener {self.port} {self._bind}"
        assert "listener 8883" in settings
        (self.directory / "conf.d").mkdir()
        self._write("mosquitto.conf", settings.replace("listener 8883", listener))
        self._write("conf.d/tuning.conf", TUNED_SETTINGS.read_text())
        self._write("acl", (EXAMPLE / "acl").read_text())
        self._write("server.pem", certificate.cert_file.read_text())
        self._write("server.key", certificate.key_file.read_text())

    def login(self, user):
        password = user and f"{user}-password"
        return MqttServer(self.host, self.port, user, password, self._authority.client_context())


@pytest.fixture
def server(private, authority):
    return private(ExampleMosquitto(authority))


@pytest.fixture
async def plant(server, tmp_path):
    async with Served(tmp_path, server.login("fogbroker"), name="plant", settings=OPEN) as served:
        yield served


@contextlib.asynccontextmanager
async def robot_1(server, *subscriptions):
    """A raw connection with robot-1's password, and what it hears."""
    heard = []
    options = LinkOptions(subscriptions=[Address("plant", "decisions", "robot-1"), *subscriptions])
    async with ReconnectingLink(
        server.login("robot-1"), options, on_deliveries=heard.extend
    ) as connection:

        async def say(*letters):
            """Its own quote goes last, so that the rest has been dealt with on return."""
            quote = {"type": "quote", "request_id": "last", "deadline_ms": 1}
            letters = (*letters, (Address("plant", "requests", "robot-1"), quote))
            connection.publish([(to, json.dumps(message).encode()) for to, message in letters])
            await eventually_async(lambda: any(b'"last"' in each.payload for each in heard))
            return heard

        yield say


async def test_a_gateway_and_a_node_work_under_their_own_names(server, plant):
    async with (
        Node(server.login("edge-1"), "plant", "edge-1") as node,
        Gateway(server.login("robot-1"), "plant", "robot-1") as gateway,
        gateway.lease(GRANTED_MS) as lease,
    ):
        await eventually_async(lambda: lease.lease_id in node.leases)


async def test_a_client_with_no_password_is_refused(server):
    with pytest.raises(LinkRefusedError, match="refused the connection"):
        async with Gateway(server.login(None), "plant", "robot-1"):
            pass


async def test_a_gateway_cannot_speak_as_another(server, plant):
    async with robot_1(server) as say:
        await say((Address("plant", "requests", "robot-2"), {"request_id": "1", "deadline_ms": 1}))
    assert not plant.leases


async def test_a_gateway_cannot_read_anothers_decisions_or_a_nodes_orders(server, plant):
    others = [Address("plant", channel, ANY) for channel in ("decisions", "requests", "nodes")]
    async with (
        robot_1(server, Address("plant", "decisions", "robot-2"), *others) as say,
        Gateway(server.login("robot-2"), "plant", "robot-2") as other,
    ):
        assert await other.allocate(GRANTED_MS)
        heard = await say()
    assert {each.address for each in heard} == {Address("plant", "decisions", "robot-1")}


async def test_a_gateway_cannot_write_to_a_nodes_topics_or_to_decisions(server, plant):
    passed = []
    channels = ("nodes", "status", "decisions")
    async with (
        tap(server.login("operator"), "plant", channels, passed.extend),
        robot_1(server) as say,
    ):
        await say(
            (Address("plant", "nodes", "edge-1"), {"type": "forged"}),
            (Address("plant", "status", "edge-1"), {"type": "forged"}),
            (Address("plant", "decisions", "robot-2"), {"type": "forged"}),
        )
        await eventually_async(lambda: any(b'"last"' in each.payload for each in passed))
    assert not [each for each in passed if b"forged" in each.payload]


async def test_only_a_node_itself_and_the_operator_can_announce_or_cordon_it(server, plant):
    announcement = {"type": "up", "vmis": {"x": {"processing_ms": 0.01}}}
    forged = [
        (Address("plant", "status", "edge-2"), announcement),
        (Address("plant", "status", "robot-1"), announcement),
        (Address("plant", "status", "edge-2"), {"type": "cordon"}),
    ]
    async with robot_1(server) as say:
        await say(*forged)
    async with ReconnectingLink(
        server.login("edge-1"), LinkOptions(), on_deliveries=print
    ) as connection:
        own = (Address("plant", "status", "edge-1"), announcement)
        connection.publish([(to, json.dumps(said).encode()) for to, said in (*forged, own)])
    fleet = plant.state.plan_inputs.fleet
    assert await eventually_async(fleet.announced_nodes) == ["edge-1"]
    assert not plant.state.nodes["edge-2"].cordoned
    async with OperatorLink(server.login("operator"), "plant", "edge-2", 60) as operator:
        await set_cordon(operator, True)
    assert plant.state.nodes["edge-2"].cordoned
