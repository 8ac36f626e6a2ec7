"""`fogwire` by itself, as a gateway or a node installs it."""

import re
import subprocess
import sys

import pytest

from tests.deploy.test_install import PIP, git_url
from tests.fogwire.region import new_region, write_config
from tests.servers.machine import CHECKOUT, run
from tests.servers.service import environment

pytestmark = [pytest.mark.xdist_group("install"), pytest.mark.timeout(600)]

GATEWAY = """
import sys
from fogwire import BlockingGateway
with BlockingGateway(*sys.argv[1:], "robot", timeout_s=60) as gateway, gateway.lease(1) as lease:
    print(lease.node)
"""


def wheel(folder):
    source = CHECKOUT / "fogwire"
    run(*PIP, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, source)
    return next(folder.glob("*.whl"))


def subdirectory(folder):
    return f"{git_url(folder)}#subdirectory=fogwire"


@pytest.mark.parametrize("source", [wheel, pytest.param(subdirectory, marks=pytest.mark.soak)])
def test_it_brings_only_the_clients_and_gets_a_lease(source, serve, mosquitto, tmp_path):
    venv, pins = tmp_path / "venv", tmp_path / "pins.txt"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    lock = (CHECKOUT / "requirements/runtime.txt").read_text()
    pins.write_text("\n".join(re.findall(r"(?m)^\w[^\\\n]+", lock)))
    run(*PIP, "--python", venv / "bin/python", "install", "--constraint", pins, source(tmp_path))
    [packages] = venv.glob("lib/*/site-packages")
    installed = {each.name for each in packages.iterdir() if "." not in each.name}
    assert installed - {"__pycache__"} == {"fogwire", "aiomqtt", "paho", "msgspec"}

    outside = {"cwd": tmp_path, "env": environment({"PYTHONPATH": ""})}
    gateway, region = (venv / "bin/python", "-c", GATEWAY), new_region()
    serve(write_config(tmp_path, region), mqtt=mosquitto.url)
    assert run(*gateway, mosquitto.url, region, **outside).strip() == "edge-1"
    assert "--mqtt" in run(venv / "bin/fognode", "--help", **outside)
    kafka = subprocess.run(
        [*gateway, "kafka://127.0.0.1:9", region], capture_output=True, text=True, **outside
    )
    assert "install fogwire again as fogwire[kafka]" in kafka.stderr
