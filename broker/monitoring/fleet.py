"""A region's nodes and VMIs, as the status and the metrics show them."""

import re
from collections import Counter
from datetime import datetime
from typing import Literal

from msgspec import Struct

from broker.allocator.lease_health import too_slow_ms
from broker.allocator.nodes import twins
from broker.allocator.records import Lease, NodeState
from broker.allocator.state import State
from broker.journal.history import utc
from fogwire.messages import Delays

VmiState = Literal["free", "leased", "offline"]

_LEASE_ID = re.compile(r"[0-9a-f]{32}")


class HolderView(Struct, gc=False):
    gateway: str
    service: str | None
    zone: str | None
    since: datetime
    starting: bool
    at_risk: str | None
    degraded: bool
    """Its VMI was fast enough when it was granted, and is not now."""


class FaultView(Struct, gc=False):
    detail: str
    since: datetime


class TwinView(Struct, gc=False):
    """Another agent under the node's name, which is not listened to."""

    connection: str
    since: datetime


class NodeView(Struct, kw_only=True):
    """Each table is by VMI, and leaves out those that have nothing to say in it."""

    name: str
    state: NodeState
    cordoned: bool
    announced: bool
    heard_at: datetime | None
    down_at: datetime | None
    connection: str | None
    twins: list[TwinView]
    free: int
    leased: int
    offline: int
    vmis: dict[str, VmiState]
    in_service: list[str]
    """Those that are for sale, or would be if they were not leased."""
    rtt_ms: Delays
    """As last read. It may be a table by zone."""
    processing_ms: dict[str, Delays]
    """As last read. Each may be a table by service."""
    measured_ms: dict[str, float]
    planned_ms: dict[str, float]
    addresses: dict[str, str]
    reserved_for: dict[str, tuple[str, ...]]
    faults: dict[str, FaultView]
    holders: dict[str, HolderView]


def describe_node(state: State, node: str) -> NodeView:
    """A VMI that has left the fleet is listed while it is leased, or has a fault."""
    record, fleet, inventory = state.nodes[node], state.plan_inputs.fleet, state.inventory
    planned, supply = inventory.vmis_of(node), inventory.supply_of(node)
    sold, held = fleet.sold(node)[0], inventory.by_node.get(node, {})
    faults, heard_at = record.fault_by_vmi, state.heard_at.get(node)
    in_service = [vmi.name for vmi in planned if supply.sells(vmi.name)]
    listed = [*(sold if node in fleet else ()), *(vmi.name for vmi in planned), *faults]
    vmis: dict[str, VmiState] = dict.fromkeys(listed, "offline")
    vmis.update(dict.fromkeys(in_service, "free"))
    vmis.update(dict.fromkeys(held, "leased"))
    counts = Counter(vmis.values())
    return NodeView(
        name=node,
        state=record.state,
        cordoned=record.cordoned,
        announced=node in fleet,
        heard_at=None if heard_at is None else utc(heard_at),
        down_at=None if record.down_at is None else utc(record.down_at),
        connection=record.connection,
        twins=[TwinView(name, utc(twin.since)) for name, twin in twins(state, node).items()],
        free=counts["free"],
        leased=counts["leased"],
        offline=counts["offline"],
        vmis=vmis,
        in_service=in_service,
        rtt_ms=fleet.round_trips_ms(node),
        processing_ms={name: vmi.processing_ms for name, vmi in fleet.working(node).items()},
        measured_ms=fleet.measured_ms(node),
        planned_ms={vmi.name: vmi.delay_ms for vmi in planned},
        addresses={name: address for name in vmis if (address := fleet.address_of(node, name))},
        reserved_for={name: vmi.reserved_for for name, vmi in sold.items() if vmi.reserved_for},
        faults={
            name: FaultView(without_lease_ids(fault.detail), utc(fault.since))
            for name, fault in faults.items()
        },
        holders={name: _holder(state, lease) for name, lease in held.items()},
    )


def without_lease_ids(detail: str) -> str:
    """A node's `detail` may quote its worker, which knows the id that releases the lease."""
    return _LEASE_ID.sub("…", detail)


def _holder(state: State, lease: Lease) -> HolderView:
    zone, since = lease.moved_to or lease.zone, utc(lease.granted_at)
    degraded = lease.degraded and too_slow_ms(state, lease) is not None
    return HolderView(
        lease.gateway, lease.service, zone, since, lease.starting, lease.at_risk, degraded
    )
