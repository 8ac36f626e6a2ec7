"""What can be checked of the Compose file without an engine."""

from pathlib import PurePosixPath

import pytest
import yaml

from broker.config.reader import read_config
from tests.servers.machine import CHECKOUT, program, run

DOCKER = CHECKOUT / "docker"
COMPOSE = yaml.safe_load((DOCKER / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]


@pytest.mark.parametrize("name", SERVICES)
def test_what_a_service_mounts_exists(name):
    for source, *_ in (volume.split(":") for volume in SERVICES[name].get("volumes", [])):
        assert (DOCKER / source).exists() if "/" in source else source in COMPOSE["volumes"]


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


@pytest.mark.parametrize("name", [name for name in SERVICES if "build" in SERVICES[name]])
def test_the_configuration_that_a_service_names_is_valid(name):
    assert read_config(DOCKER / "config" / PurePosixPath(SERVICES[name]["command"][1]).name)


def test_prometheus_accepts_its_configuration():
    promtool = program("promtool", install="the package prometheus")
    assert "SUCCESS" in run(
        promtool, "check", "config", "--syntax-only", DOCKER / "prometheus.yaml"
    )
