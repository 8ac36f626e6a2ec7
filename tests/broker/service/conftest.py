import uuid
from contextlib import ExitStack

import pytest

from tests.broker.service.background_load import BUSY_REGION
from tests.broker.service.raw_client import RawClient

FLEET = """
[regions.{region}.demand]
rate = "10/h"
mean_hold = "30m"
distribution = {{ name = "expon", scale = 1.0 }}

[regions.{region}.nodes.near]
rtt_ms = 0.25
vmis = {{ a = 0.25, b = 0.75 }}

[regions.{region}.nodes.far]
rtt_ms = 1.5
vmis = {{ a = 0.5 }}
"""


def region_text(region, settings=""):
    header = f'[regions.{region}]\npolicy = "steady"\ndeadlines = "soft"\n{settings}\n'
    return header + FLEET.format(region=region)


@pytest.fixture
def region():
    return f"r{uuid.uuid4().hex[:12]}"


@pytest.fixture
def config(tmp_path, region):
    """`config(settings)` writes the test's region, with three VMIs, and gives the file's path."""

    def write(settings="", more=""):
        path = tmp_path / "fogbroker.toml"
        path.write_text(region_text(region, settings) + more)
        return path

    return write


@pytest.fixture
def busy(tmp_path, region):
    """A configuration for `BackgroundLoad`."""
    path = tmp_path / "busy.toml"
    path.write_text(BUSY_REGION.format(region=region))
    return path


@pytest.fixture
def raw_client(region):
    with ExitStack() as clients:
        yield lambda port, name=region: clients.enter_context(RawClient(port, name))
