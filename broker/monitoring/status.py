"""What `/status` says. It holds no secret and no lease id."""

from collections import Counter
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from broker.allocator.records import Decline, Lease
from broker.allocator.state import State
from broker.service.regions import Region
from broker.service.service import Service

VMI_STATES = ("free", "leased", "offline")

_MOST_PRICES = 100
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


def vmi_states(state: State) -> dict[str, dict[str, str]]:
    """By node and then by VMI. One that has left the fleet is listed while it is leased."""
    inventory = state.inventory
    states = {
        node: dict.fromkeys(vmis, "free" if state.nodes[node].state == "up" else "offline")
        for node, vmis in inventory.fleet.items()
    }
    for node, held in inventory.by_node.items():
        if held:
            states.setdefault(node, {}).update(dict.fromkeys(held, "leased"))
    return states


def _region(region: Region) -> dict[str, Any]:
    config, totals, pipeline = region.configure.config, region.totals, region.pipeline
    summary = {
        "owned": pipeline is not None,
        "policy": config.policy,
        "deadlines": config.deadlines,
        # The totals count from the start of this process.
        "decisions": dict(totals.decisions),
        "revenue": totals.revenue,
        "expected_revenue": totals.expected_revenue,
        "qoe": totals.qoe,
        "deadline_misses": totals.deadline_misses,
        "recent": [_decision(decision) for decision in reversed(totals.recent)],
    }
    if pipeline is None:
        return summary
    state = pipeline.allocator.state
    elapsed_s = state.inventory.elapsed_s(state.now)
    vmis = state.config.vmis
    return summary | {
        "epoch": pipeline.epoch,
        "transports": {
            transport: connection.ready for transport, connection in pipeline.connections.items()
        },
        "sessions": {transport: pipeline.session(transport) for transport in pipeline.connections},
        "waiting": pipeline.inbox.waiting,
        "leases": len(state.inventory.leases),
        "window": state.config.window_s
        and {"length_s": state.config.window_s, "elapsed_s": elapsed_s},
        "nodes": [_node(state, node, held) for node, held in sorted(vmi_states(state).items())],
        "prices": [
            {
                "node": vmis[row.index].node,
                "vmi": vmis[row.index].name,
                "delay_ms": vmis[row.index].delay_ms,
                "max_deadline_ms": row.max_deadline_ms,
                "price": row.price,
            }
            for row in state.inventory.stock.menu(elapsed_s)[:_MOST_PRICES]
        ],
    }


def _node(state: State, node: str, vmis: dict[str, str]) -> dict[str, Any]:
    counts = Counter(vmis.values())
    return {
        "name": node,
        "state": state.nodes[node].state,
        **{vmi_state: counts[vmi_state] for vmi_state in VMI_STATES},
        "vmis": vmis,
    }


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
    at = datetime.fromtimestamp(decision.granted_at, UTC)
    return {"at": at, "outcome": "granted", **asked, **granted}
