"""Releases whose pods are admitted and never start, even on a cluster that has nodes."""

from tests.cluster.kubernetes import RELEASE
from tests.deploy.chart import CHART

ON_POSTGRES = {"postgresql": {"urlSecret": {"name": "database"}}}
_NOWHERE = {"nodeSelector": {"fogbroker-test": "no-node"}}


def unscheduled(values):
    agent = {"fognode": values["fognode"] | _NOWHERE} if "fognode" in values else {}
    return values | _NOWHERE | agent


def install(space, values=None, chart=CHART):
    return space.helm("install", RELEASE, chart, values=unscheduled(values or {}))
