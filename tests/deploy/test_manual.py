"""The procedures of docs/kubernetes.md, with the very scripts and values that it prints."""

import re
import subprocess
from signal import SIGTERM

import pytest
import yaml

from tests.deploy.chart import of_kind, render, render_shape
from tests.deploy.cluster import cluster
from tests.servers.machine import CHECKOUT

MANUAL = (CHECKOUT / "docs/kubernetes.md").read_text()
BACK_UP, RESTORE, MIGRATE = re.findall(r"sh -c '([^']+)'", MANUAL)


async def take_lease(pods, request_id):
    return (await pods.ask(request_id=request_id, deadline_ms=2))["lease_id"]


async def live_leases(pods):
    return [
        lease["lease_id"] for lease in (await pods.ask(type="list", request_id="list"))["leases"]
    ]


@pytest.mark.parametrize(
    "values", re.findall(r"(?s)```yaml\n(.*?)```", MANUAL), ids=lambda v: v[:7]
)
def test_the_example_values_render(values):
    assert of_kind(render(yaml.safe_load(values)), "Deployment")


async def test_a_restore_brings_back_the_leases_of_the_backup():
    with cluster(render_shape("default")) as pods:
        pods.deploy("mosquitto")
        broker = pods.deploy("broker")
        kept = await take_lease(pods, "before")
        backup = pods.execute(BACK_UP)
        forgotten = await take_lease(pods, "after")
        broker.end(SIGTERM, 30)

        pods.upgrade(render({"maintenance": True}))
        with pytest.raises(subprocess.CalledProcessError):
            pods.execute(RESTORE, stdin=backup[: len(backup) // 2])
        pods.execute(RESTORE, stdin=backup)

        pods.upgrade(render_shape("default"))
        pods.deploy("broker")
        assert await live_leases(pods) == [kept]
        renewal = await pods.ask(type="renew", lease_id=forgotten, request_id="renew")
        assert renewal["code"] == "unknown_lease"


async def test_a_move_to_postgresql_keeps_the_leases(postgres):
    with cluster(render_shape("default"), secrets={"database": {"url": postgres.url}}) as pods:
        pods.deploy("mosquitto")
        broker = pods.deploy("broker")
        kept = await take_lease(pods, "before")
        broker.end(SIGTERM, 30)

        pods.upgrade(render({"maintenance": True}))
        pods.execute(MIGRATE, stdin=postgres.url.encode())

        pods.upgrade(render({"postgresql": {"urlSecret": {"name": "database"}}}))
        pods.deploy("broker")
        assert await live_leases(pods) == [kept]
