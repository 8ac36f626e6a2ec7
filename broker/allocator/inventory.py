"""Which VMIs are leased and which are in service, and so what a request would get.

Nothing else bears on a decision. That is why the audit can take each one again.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

from msgspec import Struct

from broker.allocator.recorded_supply import WHOLE, Supply, read_supply, with_infinities
from broker.allocator.records import Decline, Lease, RequestKey
from broker.allocator.reservations import Reservations
from broker.config.model import RegionConfig, Vmi, named_service, services_of
from broker.config.vmi_limits import whole_delay_ms
from fogwire.messages import DEFAULT_SERVICE, Prefer
from fogwire.protocol.topics import Transport
from policy.price_plan import PricePlan
from policy.selling import Seller
from policy.units import urgency_of

_NEARNESS = ("no_match", "deadline_infeasible", "no_capacity", "below_threshold")
"""Of two reasons to decline, a request is given the one that came nearer to a grant."""


class Need(Struct, frozen=True, gc=False):
    """All of a request that bears on its decision."""

    transport: Transport
    gateway: str
    deadline_ms: float
    max_price: float | None = None
    valid_until: float | None = None
    prefer: Prefer = "speed"
    zone: str | None = None
    service: str | None = None
    avoid: tuple[str, ...] = ()

    @classmethod
    def of(cls, record: Lease | Decline) -> "Need":
        terms = record.deadline_ms, record.max_price, record.valid_until, record.prefer
        avoid = tuple((record.avoid or "").split())
        return cls(record.transport, record.gateway, *terms, record.zone, record.service, avoid)


class Sale(Struct, frozen=True, gc=False):
    vmi: Vmi
    delay_ms: float
    """From the request's zone, for its service."""
    price: float
    qoe: float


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
        self.stock: Seller | None = plan.stock() if plan else None
        self.reservations = Reservations(config.reserved)
        self.leases: dict[str, Lease] = {}
        self.by_request: dict[RequestKey, Lease] = {}
        self.by_gateway: dict[tuple[Transport, str], dict[str, Lease]] = {}
        self.by_node: dict[str, dict[str, Lease]] = {}
        """By node, and then by VMI."""
        self.fleet: dict[str, dict[str, int]] = {vmi.node: {} for vmi in config.reserved}
        """Each VMI's rank in the plan, by node and then by name. A reserved one has none."""
        for index, vmi in enumerate(config.vmis):
            self.fleet.setdefault(vmi.node, {})[vmi.name] = index
        for lease in leases:
            self.add(lease)
        self.in_service = [True] * len(config.vmis)
        """By rank. The list is replaced when it changes."""
        self._supplies: dict[str, Supply] = {}
        self.set_supplies({node: supply for node, supply in supplies.items() if supply != "up"})

    @cached_property
    def zones(self) -> set[str]:
        return self.config.zone_names()

    @cached_property
    def services(self) -> set[str]:
        return services_of(self.config.all_vmis)

    def elapsed_s(self, now: float) -> float:
        """How far into the current window."""
        window_s = self.config.window_s
        return (now - self.window_start) % window_s if window_s else 0.0

    def judge(self, need: Need, now: float) -> Sale | str:
        """The sale, or the reason to decline."""
        config = self.config
        if need.valid_until is not None and now > need.valid_until:
            return "stale"
        quota = config.max_leases_per_gateway
        if (
            quota is not None
            and len(self.by_gateway.get((need.transport, need.gateway), ())) >= quota
        ):
            return "over_quota"
        if config.winding_down:
            return "no_capacity"
        sale = self._with_reserved(need, now) if config.reserved else self._by_policy(need, now)
        if need.max_price is not None and not isinstance(sale, str) and sale.price > need.max_price:
            return "over_max_price"
        return sale

    def delay_ms(self, vmi: Vmi, zone: str | None, service: str | None) -> float:
        """The delay at which a VMI of the plan is sold now. It is infinite if there is none."""
        slowed, key = self.supply_of(vmi.node).slowed, service or DEFAULT_SERVICE
        if vmi.services_ms is None and not slowed.vmis:
            return vmi.delay_ms if key == DEFAULT_SERVICE else math.inf
        rest_ms = slowed.vmis.get(vmi.name, {}).get(key, vmi.by_service_ms.get(key))
        rtt_ms: float | None = vmi.rtt_apart_ms
        if (zones := self.config.zones.get(vmi.node)) is not None:
            if zone is None:
                rtt_ms = max([vmi.rtt_ms, *filter(None, slowed.zones.values())])
            else:
                rtt_ms = slowed.zones.get(zone, zones[zone]) if zone in zones else None
        return math.inf if rest_ms is None or rtt_ms is None else whole_delay_ms(rtt_ms, rest_ms)

    def fastest_free_ms(self, need: Need) -> float | None:
        """Among the VMIs that the request may use, whatever its deadline and their prices."""
        vmis = [vmi for vmi in self.reservations.of(need.gateway) if self._is_free(vmi, need)]
        if self.stock is not None:
            service = named_service(need.service)
            index = self.stock.fastest_free(need.zone, service, self._avoided(need))
            vmis += [] if index is None else [self.config.vmis[index]]
        fastest_ms = min(
            (self.delay_ms(v, need.zone, need.service) for v in vmis), default=math.inf
        )
        return None if fastest_ms == math.inf or self.config.winding_down else fastest_ms

    def supply_of(self, node: str) -> Supply:
        return self._supplies.get(node, WHOLE)

    def vmis_of(self, node: str) -> list[Vmi]:
        ranked = [self.config.vmis[index] for index in self.fleet.get(node, {}).values()]
        return ranked + list(self.reservations.by_node.get(node, {}).values())

    def is_reserved(self, lease: Lease) -> bool:
        return lease.vmi in self.reservations.by_node.get(lease.node, ())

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
        for node, text in supplies.items():
            ranks, before = self.fleet.get(node, {}), self.supply_of(node)
            supply = self._supplies[node] = read_supply(text)
            withdrawn = set(supply.withdrawn)
            for name, index in ranks.items():
                for_sale = supply.off_sale is None and name not in withdrawn
                if for_sale != self.in_service[index]:
                    changed[for_sale].append(index)
            if self.stock and ranks and supply.slowed != before.slowed:
                vmis = supply.slowed.vmis.items()
                by_rank = {ranks[name]: with_infinities(ms) for name, ms in vmis if name in ranks}
                self.stock.set_slowed(node, with_infinities(supply.slowed.zones), by_rank)
        for for_sale, indices in changed.items():
            if indices and self.stock:
                self.stock.set_in_service(indices, for_sale)
                self.in_service = self.in_service.copy()
                for index in indices:
                    self.in_service[index] = for_sale

    def _by_policy(self, need: Need, now: float) -> Sale | str:
        if self.stock is None:
            plain = not (need.zone or named_service(need.service) or self.config.reserved)
            return "no_capacity" if plain else "no_match"
        offer = self.stock.offer(
            need.deadline_ms,
            self.elapsed_s(now),
            need.prefer,
            zone=need.zone,
            service=named_service(need.service),
            avoid=self._avoided(need) if need.avoid else (),
        )
        if isinstance(offer, str):
            return offer
        vmi = self.config.vmis[offer.index]
        delay_ms = self.delay_ms(vmi, need.zone, need.service)
        if offer.meets_deadline and delay_ms > need.deadline_ms:
            # The two differ by rounding alone.
            delay_ms = need.deadline_ms
        return Sale(vmi, delay_ms, offer.price, offer.qoe)

    def _with_reserved(self, need: Need, now: float) -> Sale | str:
        """The gateway's own VMIs come first, if one is free and meets the deadline."""
        lenient = self.config.deadlines == "soft" and need.prefer == "speed"
        reason, fastest, fastest_ms = "no_match", None, math.inf
        for vmi in self.reservations.of(need.gateway):
            if (delay_ms := self.delay_ms(vmi, need.zone, need.service)) == math.inf:
                continue
            fits = lenient or (
                delay_ms <= need.deadline_ms and self.supply_of(vmi.node).sells(vmi.name)
            )
            reason = _nearer(reason, "no_capacity" if fits else "deadline_infeasible")
            if fits and delay_ms < fastest_ms and self._is_free(vmi, need):
                fastest, fastest_ms = vmi, delay_ms
        if fastest_ms > need.deadline_ms:
            if not isinstance(sale := self._by_policy(need, now), str):
                return sale
            reason = _nearer(reason, sale)
        if fastest is None:
            return reason
        config = self.config
        worth = config.worth_scale(need.service) * urgency_of(
            fastest_ms * need.deadline_ms, config.eta
        )
        return Sale(fastest, fastest_ms, config.floor, worth / config.price_scale)

    def _is_free(self, vmi: Vmi, need: Need) -> bool:
        leased = vmi.name in self.by_node.get(vmi.node, ())
        return (
            not leased and vmi.node not in need.avoid and self.supply_of(vmi.node).sells(vmi.name)
        )

    def _avoided(self, need: Need) -> set[int]:
        return {index for node in need.avoid for index in self.fleet.get(node, {}).values()}


def _nearer(reason: str, other: str) -> str:
    return max(reason, other, key=_NEARNESS.index)
