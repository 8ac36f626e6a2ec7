import json
import sys
from pathlib import Path

import pytest

from tests.deploy.chart import containers, one, render_shape
from tests.deploy.image import built_image
from tests.servers.machine import CHECKOUT, program, run

pytestmark = [pytest.mark.xdist_group("image"), pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def image():
    with built_image() as built:
        yield built


def test_hadolint_has_nothing_to_say():
    hadolint = program("hadolint", install="hadolint", also_in=(Path(sys.executable).parent,))
    assert json.loads(run(hadolint, "--format=json", CHECKOUT / "docker/Dockerfile")) == []


@pytest.mark.soak
def test_it_runs_as_the_user_that_the_chart_names(image):
    pod = one(render_shape("default"), "Deployment")["spec"]["template"]
    assert int(run(*image.command(["id", "-u"]))) == pod["spec"]["securityContext"]["runAsUser"] > 0


@pytest.mark.soak
def test_its_user_can_write_its_journal_and_not_its_code(image):
    find = ["find", "/opt/fogbroker", ".", "-writable"]
    assert run(*image.command([*find, "-not", "-type", "l"])).split() == ["."]


@pytest.mark.soak
def test_its_default_command_is_the_charts(image):
    pod = one(render_shape("default"), "Deployment")["spec"]["template"]
    assert image.config["Cmd"] == containers(pod)[0]["args"]


@pytest.mark.soak
def test_the_service_answers_from_inside_it(image):
    demo = [*image.entry_point, "demo", "--duration", "2s", "--json"]
    assert json.loads(run(*image.command(demo)))["granted"] > 0
