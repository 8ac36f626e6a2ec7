"""Runs of leases that their nodes ended as `failed`, by service."""

from msgspec import Struct

from broker.allocator.records import Lease
from fogwire.messages import DEFAULT_SERVICE

QUIET_S = 300.0
"""A run is over after so long without a failure, which outlasts the pauses of those who retry."""
MOST_NAMED = 8
"""Enough to tell one bad node or gateway from all of them."""


class FailureRun(Struct):
    since: float
    last_at: float
    count: int = 0
    detail: str | None = None
    """The latest that a node gave."""
    nodes: list[str] = []
    gateways: list[str] = []
    """Of each, the latest few."""


class WorkerFailures:
    def __init__(self, runs: dict[str, FailureRun] | None = None) -> None:
        self._runs = runs or {}

    def add(self, lease: Lease) -> None:
        at, service = lease.ended_at or lease.granted_at, lease.service or DEFAULT_SERVICE
        run = self.going_on(at).setdefault(service, FailureRun(at, at))
        run.last_at, run.count, run.detail = at, run.count + 1, lease.end_detail or run.detail
        run.nodes = _with_latest(run.nodes, lease.node)
        run.gateways = _with_latest(run.gateways, lease.gateway)

    def going_on(self, wall: float) -> dict[str, FailureRun]:
        self._runs = {s: run for s, run in self._runs.items() if abs(wall - run.last_at) < QUIET_S}
        return self._runs


def _with_latest(names: list[str], name: str) -> list[str]:
    return names if name in names else [*names, name][-MOST_NAMED:]
