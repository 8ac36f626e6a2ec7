"""The package as users install it, with only the dependencies that it declares."""

import json
import re
import sys

import pytest

from tests.servers.machine import CHECKOUT, program, run
from tests.servers.service import environment

pytestmark = [pytest.mark.xdist_group("install"), pytest.mark.timeout(600)]

PIP = (sys.executable, "-m", "pip")


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    folder = tmp_path_factory.mktemp("venv")
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    lock = (CHECKOUT / "requirements/runtime.txt").read_text()
    (folder / "pins.txt").write_text("\n".join(re.findall(r"(?m)^\w[^\\\n]+", lock)))
    return folder


def wheel(folder):
    run(*PIP, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", folder, CHECKOUT)
    return next(folder.glob("*.whl"))


def git_url(_):
    program("git", install="the package git")
    if not (CHECKOUT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    return f"git+{CHECKOUT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, pytest.param(git_url, marks=pytest.mark.soak)])
def test_the_demo_runs_outside_the_checkout(source, venv, tmp_path):
    pip = (*PIP, "--python", venv / "bin/python")
    run(*pip, "uninstall", "--yes", "fogbroker")
    run(*pip, "install", "--no-compile", "--constraint", venv / "pins.txt", source(tmp_path))

    demo = (venv / "bin/fogbroker", "demo", "--duration", "2s", "--json")
    result = json.loads(run(*demo, cwd=tmp_path, env=environment({"PYTHONPATH": ""})))
    assert result["granted"] > 0
    assert result["revenue"] > 0
    assert list(venv.glob("lib/*/site-packages/broker/monitoring/page/page.js"))
    assert not list(venv.glob("lib/*/site-packages/fogwire-*"))
    assert (venv / "bin/fognode").exists()
