"""Steps that could do harm, on a release that is running."""

import re

import pytest

from tests.cluster.kubernetes import RELEASE
from tests.cluster.with_pods.installation import SITE_VALUES, soon
from tests.servers.machine import CommandFailedError

pytestmark = pytest.mark.timeout(3600)

LOAD_LOG = "logs --selector=app.kubernetes.io/component=load --container=load --tail=-1"


def test_a_load_test_runs_once_and_not_again_at_a_rollback(plant):
    install, _ = plant.commands("Deploying")
    values = SITE_VALUES | {"loadTest": SITE_VALUES["loadTest"] | {"duration": "5s"}}
    plant.space.shell(f"{install} --values {plant.space.write_values(values)}")
    plant.placeholders["200/s"] = "2/s"
    assert re.search(r"(?i)granted", plant.follow("A load test"))
    leases = plant.ledger("example")
    assert leases

    plant.space.helm("rollback", RELEASE, "2", "--wait", "--wait-for-jobs")
    soon(lambda: "does not run" in plant.space.kubectl(*LOAD_LOG.split()), "the Job's excuse")
    assert len(plant.ledger("example")) == len(leases)
    plant.space.helm("rollback", RELEASE, "1")


def test_an_agent_that_cannot_start_never_counts_as_rolled_out(plant):
    agent = {"enabled": True, "config": 'region = "example"\nrtt_ms = -1'}
    plant.space.upgrade({"fognode": agent})
    logs = ("logs", f"daemonset/{RELEASE}-fognode", "--container=check")
    soon(lambda: "rtt_ms" in plant.space.kubectl(*logs), "the cause in the log")
    with pytest.raises(CommandFailedError, match="timed out"):
        plant.space.kubectl("rollout", "status", f"daemonset/{RELEASE}-fognode", "--timeout=15s")
    plant.space.upgrade({"fognode": {"enabled": False}})


def test_a_reinstall_keeps_the_password_and_the_leases(plant):
    plant.connect()
    held = plant.lease("example", "holder", "--deadline-ms 1")["lease_id"]
    plant.follow("Uninstalling")
    install, _ = plant.commands("Deploying")
    plant.space.shell(f"{install} --values {plant.space.write_values(SITE_VALUES)}")
    assert plant.live_leases("example", "holder") == [held]
