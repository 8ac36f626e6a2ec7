"""Apache Kafka: one KRaft node with a listener for each kind of security, or three nodes."""

import asyncio
import base64
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from aiokafka.conn import create_conn
from aiokafka.protocol.admin import AlterConfigsRequest, CreateAclsRequest, DeleteAclsRequest

from tests.servers.certificates import Authority
from tests.servers.machine import cached, program, run
from tests.servers.server import Server

VERSION = "4.1.2"

_SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
# Numbers from Kafka's protocol.
_TOPIC, _GROUP = 2, 3
_OPERATIONS = {"Read": 3, "Write": 4, "Create": 5, "DescribeConfigs": 10}
_LITERAL, _PREFIXED = 3, 4
_DENY, _ALLOW = 2, 3


def jars() -> Path:
    """The folder of Kafka's jars, fetched with Maven on first use."""

    def fetch(folder: Path) -> None:
        run(
            program("mvn", install="Docker, or the package maven and Java 17 or later"),
            *("--batch-mode", "--quiet", "dependency:copy-dependencies"),
            *("--file", Path(__file__).with_name("kafka-pom.xml")),
            f"-Dkafka.version={VERSION}",
            f"-DoutputDirectory={folder}",
        )

    return cached(f"kafka-{VERSION}", fetch)


def _rule(user: str, operation: str, name: str, group: bool) -> tuple:
    pattern = (name[:-1], _PREFIXED) if name[1:].endswith("*") else (name, _LITERAL)
    return (_GROUP if group else _TOPIC, *pattern, f"User:{user}", "*", _OPERATIONS[operation])


class Kafka(Server):
    """Slow to start, so tests share one, and each uses a region name of its own.

    | Listener             | Needs                                                          |
    | `address`            | nothing                                                        |
    | `tls_address`        | trust in `authority`                                           |
    | `mutual_tls_address` | that, and a certificate from `authority.issue(username)`       |
    | `sasl_address`       | `username` and `password`, by PLAIN, SCRAM-SHA-256 or -512     |
    | `sasl_tls_address`   | the same, over TLS                                             |

    `restricted_username` has the same password, by PLAIN. It may read and write every topic, and
    may create none. Topics are not created on first use. `settings` override the server's
    properties. `optimise` keeps Java's optimising compiler on: slower to start, faster under load.
    """

    image = f"apache/kafka:{VERSION}"
    username = "fogbroker"
    restricted_username = "restricted"
    unprivileged = ("service", "gateway", "node")
    """These have the same password too, and no right but those that `allow` gives."""
    password = "kafka-test-password"

    def __init__(
        self, *, settings: Mapping[str, str] | None = None, optimise: bool = False
    ) -> None:
        super().__init__()
        self._settings = settings or {}
        self._optimise = optimise
        self._cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        # Java only needs to read its jars, which are in this user's cache.
        self._user = self._user if self._image else None
        self._listeners = {"PLAINTEXT": self.port} | {
            name: self._new_port()
            for name in ("SSL", "MUTUAL", "SASL_PLAINTEXT", "SASL_SSL", "CONTROLLER")
        }
        self.address = self._address("PLAINTEXT")
        self.tls_address = self._address("SSL")
        self.mutual_tls_address = self._address("MUTUAL")
        self.sasl_address = self._address("SASL_PLAINTEXT")
        self.sasl_tls_address = self._address("SASL_SSL")

    def start(self) -> None:
        super().start()
        self._admit_restricted_user()

    def allow(self, user: str, operation: str, name: str, *, group: bool = False) -> None:
        """A name that ends in `*` is a prefix. The right takes a moment to hold."""
        self._ask(CreateAclsRequest(*_rule(user, operation, name, group), _ALLOW))

    @contextmanager
    def denying(self, user: str, operation: str, topic: str) -> Iterator[None]:
        rule = (*_rule(user, operation, topic, False), _DENY)
        self._ask(CreateAclsRequest(*rule))
        try:
            yield
        finally:
            self._ask(DeleteAclsRequest(*rule))

    def configure_topic(self, topic: str, settings: Mapping[str, str]) -> None:
        """Any other setting of the topic goes back to its default."""
        self._ask(AlterConfigsRequest([(_TOPIC, topic, list(settings.items()))]))

    def login(self, user: str) -> dict[str, str]:
        """The variables with which this user logs in at `sasl_address`."""
        settings = {"SASL": "PLAIN", "USERNAME": user, "PASSWORD": self.password}
        return {f"FOGBROKER_KAFKA_{name}": value for name, value in settings.items()}

    def _ask(self, request) -> None:
        async def ask() -> None:
            connection = await create_conn(self.host, self.port)
            try:
                _throttle, results = (await connection.send(request)).to_object().values()
                assert not any(result["error_code"] for result in results), results
            finally:
                await connection.close()

        # In a thread of its own, since the caller's may already have an event loop.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, ask()).result()

    def _address(self, listener: str) -> str:
        return f"{self.host}:{self._listeners[listener]}"

    def _prepare(self) -> None:
        self.authority = Authority(self.directory)
        own = self.authority.issue("kafka")
        self._write("keystore.pem", own.key_file.read_text() + own.cert_file.read_text())
        shutil.copy(self.authority.ca_file, self.directory / "truststore.pem")
        properties = {**self._single_node(), **self._security(), **self._settings}
        self._write("server.properties", "".join(f"{k}={v}\n" for k, v in properties.items()))
        scram = [
            f"--add-scram={mechanism}=[name={self.username},password={self.password}]"
            for mechanism in _SASL_MECHANISMS[1:]
        ]
        tool = [*self._java(), "kafka.tools.StorageTool", "format", "--config=server.properties"]
        self._run([*tool, f"--cluster-id={self._cluster_id}", *scram])

    def _single_node(self) -> dict[str, str]:
        return {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@{self._address('CONTROLLER')}",
            "controller.listener.names": "CONTROLLER",
            "listeners": ",".join(
                f"{name}://{self._bind}:{port}" for name, port in self._listeners.items()
            ),
            "advertised.listeners": ",".join(
                f"{name}://{self._address(name)}" for name in self._listeners
            ),
            "log.dirs": str(self.directory / "data"),
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": "1",
            "offsets.topic.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            "group.initial.rebalance.delay.ms": "0",
            "log.cleaner.dedupe.buffer.size": str(2**21),
            "num.network.threads": "1",
            "num.io.threads": "2",
            # After a crash, the node cannot register again until its old session has lapsed.
            "broker.heartbeat.interval.ms": "500",
            "broker.session.timeout.ms": "6000",
        }

    def _security(self) -> dict[str, str]:
        protocols = {name: name for name in self._listeners}
        protocols |= {"MUTUAL": "SSL", "CONTROLLER": "PLAINTEXT"}
        properties = {
            "listener.security.protocol.map": ",".join(f"{k}:{v}" for k, v in protocols.items()),
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": "keystore.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": "truststore.pem",
            "listener.name.mutual.ssl.client.auth": "required",
            "ssl.principal.mapping.rules": f"RULE:^.*$/{self.username}/",
            "sasl.enabled.mechanisms": ",".join(_SASL_MECHANISMS),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": f"User:ANONYMOUS;User:{self.username}",
        }
        names = (self.username, self.restricted_username, *self.unprivileged)
        users = " ".join(f'user_{name}="{self.password}"' for name in names)
        for listener in ("sasl_plaintext", "sasl_ssl"):
            for mechanism in _SASL_MECHANISMS:
                module = (
                    f"plain.PlainLoginModule required {users}"
                    if mechanism == "PLAIN"
                    else "scram.ScramLoginModule required"
                )
                key = f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config"
                properties[key] = f"org.apache.kafka.common.security.{module};"
        return properties

    def _admit_restricted_user(self) -> None:
        for operation in ("Read", "Write", "DescribeConfigs"):
            self.allow(self.restricted_username, operation, "*")
        self.allow(self.restricted_username, "Read", "*", group=True)

    def _java(self) -> list[str]:
        if self._image:
            java, folder = "java", Path("/opt/kafka/libs")
        else:
            java, folder = program("java", install="Docker, or Java 17 or later"), jars()
        compiler = [] if self._optimise else ["-XX:TieredStopAtLevel=1"]
        logging = ["-Dlog4j2.level=INFO", "-Djava.net.preferIPv4Stack=true"]
        return [java, "-Xmx384m", "-XX:+UseSerialGC", *compiler, *logging, "-cp", f"{folder}/*"]

    def _command(self) -> Sequence[str]:
        return [*self._java(), "kafka.Kafka", "server.properties"]

    def _answers(self, new_log: str) -> bool:
        return "Kafka Server started" in new_log


class _Member(Kafka):
    # Containers could not reach each other at their loopback addresses.
    image = None

    def _admit_restricted_user(self) -> None:
        pass


@contextmanager
def three_nodes() -> Iterator[dict[int, Kafka]]:
    """A cluster whose topics have three replicas and need two in sync. Its nodes, by their ids."""
    nodes = {number: _Member() for number in (1, 2, 3)}
    voters = ",".join(f"{number}@{node._address('CONTROLLER')}" for number, node in nodes.items())
    for number, node in nodes.items():
        node._cluster_id = nodes[1]._cluster_id
        node._settings = {
            "node.id": str(number),
            "controller.quorum.voters": voters,
            "default.replication.factor": "3",
            "min.insync.replicas": "2",
            "offsets.topic.replication.factor": "3",
        }
    # None of them finishes starting without another.
    with ExitStack() as running, ThreadPoolExecutor(len(nodes)) as threads:
        for started in [threads.submit(running.enter_context, node) for node in nodes.values()]:
            started.result()
        yield nodes
