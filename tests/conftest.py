"""Fixtures for real servers. docs/testing.md describes them."""

import os
from contextlib import ExitStack

import pytest
from aiokafka.admin import AIOKafkaAdminClient

from tests.servers.certificates import Authority
from tests.servers.kafka import Kafka
from tests.servers.machine import MissingToolError
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres
from tests.servers.service import Service

_SERVER_FIXTURES = {"mosquitto", "kafka", "postgres_server", "private", "serve"}
_SERVER_PARAMETERS = ("mqtt", "mosquitto", "kafka", "postgres")


def pytest_addoption(parser):
    parser.addoption("--soak", action="store_true", help="Run the tests marked `soak` too.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--soak"):
        items[:] = [item for item in items if not item.get_closest_marker("soak")]
    for item in items:
        parameters = item.name.partition("[")[2]
        if "kafka" in item.fixturenames or "kafka" in parameters:
            # On one worker, so that it starts once.
            item.add_marker(pytest.mark.xdist_group("kafka"))
        if _SERVER_FIXTURES.intersection(item.fixturenames) or any(
            server in parameters for server in _SERVER_PARAMETERS
        ):
            item.add_marker(pytest.mark.server)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A missing tool skips its test, and in CI every skip is a failure."""
    report = yield
    if call.excinfo and call.excinfo.errisinstance(MissingToolError):
        report.outcome = "skipped"
        report.longrepr = (str(item.path), (item.location[1] or 0) + 1, str(call.excinfo.value))
    return _failed_if_skipped_in_ci(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_skipped_in_ci((yield))


def _failed_if_skipped_in_ci(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"Nothing may be skipped in CI: {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def mosquitto():
    """Shared by the session, so give each test's region a name of its own."""
    with Mosquitto() as server:
        yield server


@pytest.fixture(scope="session")
def kafka():
    """Shared by the session. A test may restart it, and must leave it running."""
    with Kafka() as server:
        yield server


@pytest.fixture
async def admin(kafka):
    client = AIOKafkaAdminClient(bootstrap_servers=kafka.address)
    await client.start()
    yield client
    await client.close()


@pytest.fixture(scope="session")
def postgres_server():
    with Postgres() as server:
        yield server


@pytest.fixture
def postgres(postgres_server):
    """An empty database."""
    with postgres_server.database() as database:
        yield database


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def private():
    """`private(Mosquitto(...))` starts a server for this test alone."""
    with ExitStack() as servers:
        yield servers.enter_context


@pytest.fixture
def serve():
    """`serve(config, mqtt=url, ...)` starts a Service. A failed test shows its log."""
    with ExitStack() as services:

        def start(config, **options):
            service = services.enter_context(Service(config, **options))
            services.callback(lambda: print(f"The log of {service.http}:\n{service.log()[-8000:]}"))
            return service

        yield start
