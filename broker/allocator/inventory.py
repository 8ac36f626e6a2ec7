"""Which VMIs are leased and which are in service, and so what a request would get.

Nothing else bears on a decision. That is why the audit can take each one again.
"""

from collections.abc import Iterable, Mapping

import msgspec

from broker.allocator.records import UP_EXCEPT, Lease, RequestKey
from broker.config.model import RegionConfig
from fogwire.messages import Prefer
from fogwire.protocol.topics import Transport
from policy import Offer
from policy.price_plan import PricePlan


class Inventory:
    def __init__(
        self,
        config: RegionConfig,
        plan: PricePlan | None,
        window_start: float,
        leases: Iterable[Lease],
        supplies: Mapping[str, str],
    ) -> None:
        """A lease on a VMI that has left the fleet is kept, and frees nothing when it ends."""
        self.config = config
        self.plan = plan
        self.window_start = window_start
        self.stock = plan.stock() if plan else None
        self.leases: dict[str, Lease] = {}
        self.by_request: dict[RequestKey, Lease] = {}
        self.by_gateway: dict[tuple[Transport, str], dict[str, Lease]] = {}
        self.by_node: dict[str, dict[str, Lease]] = {}
        """By node, and then by VMI."""
        self.fleet: dict[str, dict[str, int]] = {}
        """Each VMI's rank in the plan, by node and then by name."""
        for index, vmi in enumerate(config.vmis):
            self.fleet.setdefault(vmi.node, {})[vmi.name] = index
        for lease in leases:
            self.add(lease)
        self.in_service = [True] * len(config.vmis)
        """By rank. The list is replaced when it changes."""
        self.set_supplies({node: supply for node, supply in supplies.items() if supply != "up"})

    def elapsed_s(self, now: float) -> float:
        """How far into the current window."""
        window_s = self.config.window_s
        return (now - self.window_start) % window_s if window_s else 0.0

    def judge(
        self,
        transport: Transport,
        gateway: str,
        deadline_ms: float,
        max_price: float | None,
        valid_until: float | None,
        prefer: Prefer,
        now: float,
    ) -> Offer | str:
        """The offer, or the reason to decline."""
        if valid_until is not None and now > valid_until:
            return "stale"
        quota = self.config.max_leases_per_gateway
        if quota is not None and len(self.by_gateway.get((transport, gateway), ())) >= quota:
            return "over_quota"
        if self.stock is None or self.config.winding_down:
            return "no_capacity"
        offer = self.stock.offer(deadline_ms, self.elapsed_s(now), prefer)
        if max_price is not None and not isinstance(offer, str) and offer.price > max_price:
            return "over_max_price"
        return offer

    def is_reserved(self, lease: Lease) -> bool:
        return any((vmi.node, vmi.name) == (lease.node, lease.vmi) for vmi in self.config.reserved)

    def add(self, lease: Lease) -> None:
        self.update(lease)
        if self.stock and (index := self.fleet.get(lease.node, {}).get(lease.vmi)) is not None:
            self.stock.take(index)

    def update(self, lease: Lease) -> None:
        self.leases[lease.lease_id] = lease
        self.by_request[lease.transport, lease.gateway, lease.request_id] = lease
        self.by_gateway.setdefault((lease.transport, lease.gateway), {})[lease.lease_id] = lease
        self.by_node.setdefault(lease.node, {})[lease.vmi] = lease

    def remove(self, lease: Lease) -> None:
        del self.leases[lease.lease_id]
        del self.by_request[lease.transport, lease.gateway, lease.request_id]
        del self.by_node[lease.node][lease.vmi]
        held = self.by_gateway[lease.transport, lease.gateway]
        del held[lease.lease_id]
        if not held:
            del self.by_gateway[lease.transport, lease.gateway]
        if self.stock and (index := self.fleet.get(lease.node, {}).get(lease.vmi)) is not None:
            self.stock.give_back(index)

    def set_supplies(self, supplies: Mapping[str, str]) -> None:
        """Follow some nodes' `NodeRecord.supply`."""
        changed: dict[bool, list[int]] = {False: [], True: []}
        for node, supply in supplies.items():
            partly = supply.startswith(UP_EXCEPT)
            withdrawn = set(msgspec.json.decode(supply.removeprefix(UP_EXCEPT))) if partly else ()
            for name, index in self.fleet.get(node, {}).items():
                for_sale = (partly or supply == "up") and name not in withdrawn
                if for_sale != self.in_service[index]:
                    changed[for_sale].append(index)
        for for_sale, indices in changed.items():
            if indices and self.stock:
                self.stock.set_in_service(indices, for_sale)
                self.in_service = self.in_service.copy()
                for index in indices:
                    self.in_service[index] = for_sale
