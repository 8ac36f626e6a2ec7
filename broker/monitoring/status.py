"""What `/status` says. It holds no secret and no lease id."""

from collections.abc import Iterator
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from broker.allocator.records import Decline, Lease
from broker.monitoring.fleet import describe_node
from broker.monitoring.prices import price_rows
from broker.pipeline.pipeline import Pipeline
from broker.service.regions import Region
from broker.service.service import Service
from fogwire.protocol.price_text import price_unit

_MOST_REFUSALS = 5
_VERSION = version("fogbroker")


def status_of(service: Service) -> dict[str, Any]:
    database, not_ready = service.journal.database, service.why_not_ready()
    return {
        "version": _VERSION,
        "ready": not not_ready,
        "not_ready_because": not_ready,
        "servers": {transport: str(server) for transport, server in service.servers.items()},
        "journal": {"kind": database.kind, "error": service.health.error},
        "configuration": {"error": service.configuration.error},
        "regions": {name: _region(region) for name, region in service.regions.by_name.items()},
    }


def _region(region: Region) -> dict[str, Any]:
    config, totals, pipeline = region.config, region.totals, region.pipeline
    if pipeline is not None:
        totals.revenue.accrue(pipeline.allocator.state)
    billing = config.billing
    currency, per_s = (billing.currency, billing.per_s) if billing else (None, None)
    summary = {
        "owned": pipeline is not None,
        "policy": config.policy,
        "deadlines": config.deadlines,
        "objective": config.objective,
        "open_fleet": config.open_fleet,
        "currency": currency,
        "price_period_s": per_s,
        "price_unit": price_unit(currency, per_s),
        # The totals count from the start of this process.
        "decisions": dict(totals.decisions),
        "revenue": totals.revenue.earned,
        "expected_revenue": totals.revenue.expected,
        "qoe": totals.qoe,
        "deadline_misses": totals.deadline_misses,
        "recent": [_decision(decision) for decision in reversed(totals.recent)],
    }
    if pipeline is None:
        return summary
    state = pipeline.allocator.state
    inventory, learner = state.inventory, state.plan_inputs.learner
    elapsed_s = inventory.elapsed_s(state.wall)
    return summary | {
        "epoch": pipeline.recorder.epoch,
        "transports": {
            transport: connection.ready for transport, connection in pipeline.connections.items()
        },
        "trouble": pipeline.troubles(),
        "warnings": list(_warnings(pipeline)),
        "sessions": {transport: pipeline.session(transport) for transport in pipeline.connections},
        "waiting": pipeline.inbox.waiting,
        "leases": len(inventory.leases),
        "vmis_in_service": sum(inventory.in_service),
        "window": state.config.window_s
        and {"length_s": state.config.window_s, "elapsed_s": elapsed_s},
        "nodes": [describe_node(state, node) for node in pipeline.allocator.nodes_in_use()],
        "refused_announcements": dict(state.refusals),
        "demand": learner.report(),
        "plan": {
            "changed_at": datetime.fromtimestamp(state.planned_at, UTC),
            "tuned": inventory.plan is not None and inventory.plan.tuned,
            "error": pipeline.replanner.error,
        },
        "prices": [row for rows in price_rows(inventory, state.wall) for row in rows],
    }


def _warnings(pipeline: Pipeline) -> Iterator[str]:
    """What an operator should know of a region, even one that is ready."""
    state = pipeline.allocator.state
    if not state.inventory.in_service:
        yield "Nothing is for sale: no node has announced a VMI."
    elif not any(state.inventory.in_service):
        yield "Nothing is for sale: every node is down, draining or cordoned, or has slowed."
    if misfit := state.plan_inputs.learner.misfit:
        yield f"The requests do not fit the configured demand: {misfit}"
    if pipeline.replanner.error:
        yield f"A new plan cannot be built, so the old one stays: {pipeline.replanner.error}"
    for node, cause in list(state.refusals.items())[-_MOST_REFUSALS:]:
        yield f"The announcement of {node} was refused: {cause}"


def _decision(decision: Lease | Decline) -> dict[str, Any]:
    asked = {
        "transport": decision.transport,
        "gateway": decision.gateway,
        "request_id": decision.request_id,
        "deadline_ms": decision.deadline_ms,
    }
    if isinstance(decision, Decline):
        return {"at": datetime.fromtimestamp(decision.at, UTC), "outcome": decision.reason, **asked}
    granted = {"node": decision.node, "vmi": decision.vmi, "price": decision.price}
    granted["price_unit"] = price_unit(decision.currency, decision.period_s)
    at = datetime.fromtimestamp(decision.granted_at, UTC)
    return {"at": at, "outcome": "granted", **asked, **granted}
