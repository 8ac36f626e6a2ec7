"""One node's announcement: what it last read, the delays to sell at, and when to ask for a plan.

Each delay that the node reads has a `Margin`: a zone's round trip, and a VMI's processing time for
a service. A round trip that holds for every zone is counted in with each processing time.
"""

import math
from functools import cached_property
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from broker.allocator.fleet.margin import Margin
from broker.allocator.fleet.replan_rate_limit import Allowance
from broker.config.model import Vmi
from broker.config.vmi_limits import by_service, vmi_with, whole_delay_ms
from fogwire.messages import DEFAULT_SERVICE, AnnouncedVmi, Delays

_BURST, _REFILL_S = 16, 15.0
"""A node may ask for a plan so many times at once, and then once in so many seconds. One that
flaps is thus sold at its worst, and costs few plans."""

Movement = Literal["none", "settling", "news"]


class Recorded(Struct, omit_defaults=True):
    """As the journal has it."""

    rtt_ms: Delays
    vmis: dict[str, AnnouncedVmi] | None
    """None while a configured node has announced only its round trip."""
    planned_ms: dict[str, float]
    """The delays to sell at, by the keys of `readings_of`."""
    noise: dict[str, float] = {}
    faulty: list[str] = []
    """Those of `vmis` that the node has left out with a fault. They stay in the plan, off sale."""


def readings_of(rtt_ms: Delays, vmis: dict[str, AnnouncedVmi]) -> dict[str, float]:
    if isinstance(rtt_ms, dict):
        readings, plain_ms = {_key("", zone): each for zone, each in rtt_ms.items()}, 0.0
    else:
        readings, plain_ms = {}, rtt_ms
    for name, vmi in vmis.items():
        if isinstance(processing_ms := vmi.processing_ms, dict):
            readings |= {_key(name, each): plain_ms + ms for each, ms in processing_ms.items()}
        else:
            readings[name] = plain_ms + processing_ms
    return readings


def _key(vmi: str, part: str) -> str:
    """No name holds a line break."""
    return vmi if vmi and part == DEFAULT_SERVICE else f"{vmi}\n{part}"


class AnnouncedNode:
    def __init__(
        self, name: str, recorded: Recorded, listed: dict[str, AnnouncedVmi], other_ms: float
    ) -> None:
        self.name = name
        self.recorded = recorded
        self.listed = listed
        """Its VMIs, whether they were announced or configured."""
        self.due_s: float | None = None
        """When to `review` it again, though it says nothing new."""
        self._other_ms = other_ms
        self._margins = {
            key: Margin(read_ms, recorded.planned_ms.get(key), recorded.noise.get(key, 0.0))
            for key, read_ms in readings_of(recorded.rtt_ms, listed).items()
        }
        self._to_review = set(recorded.planned_ms) & self._margins.keys()
        self._relisted = (
            not recorded.planned_ms or self._margins.keys() != recorded.planned_ms.keys()
        )
        self._plans = Allowance(_BURST, _REFILL_S)

    def is_listed_as(self, readings: dict[str, float], listed: dict[str, AnnouncedVmi]) -> bool:
        """Whether an announcement would change nothing but delays."""
        if readings.keys() != self._margins.keys() or listed.keys() != self.listed.keys():
            return False
        for name, vmi in listed.items():
            own = self.listed[name]
            if vmi.address != own.address or vmi.reserved_for != own.reserved_for:
                return False
        return True

    def relist(
        self, readings: dict[str, float], listed: dict[str, AnnouncedVmi], other_ms: float
    ) -> None:
        known, self.listed, self._other_ms = self._margins, listed, other_ms
        self._margins = {key: known.get(key) or Margin(ms) for key, ms in readings.items()}
        self._to_review &= self._margins.keys()
        self._relisted = True

    def read(self, readings: dict[str, float], now_s: float) -> None:
        margins = self._margins
        self._to_review.update(
            [key for key, ms in readings.items() if margins[key].read(ms, now_s)]
        )

    def review(self, now_s: float) -> tuple[Movement, bool]:
        """Follow the readings. Say how the delays to sell at moved, and whether to plan now."""
        is_due = self.due_s is not None and now_s >= self.due_s
        if not (self._to_review or self._relisted or is_due):
            return "none", False
        if is_due:
            self._to_review |= {key for key, m in self._margins.items() if now_s >= m.still_at_s}
        allowed_s = self._plans.next_s
        movement: Movement = "news" if self._relisted else "none"
        keys, self._to_review, self._relisted = self._to_review, set(), False
        for key in keys:
            margin = self._margins[key]
            sold_ms, is_news = margin.review(now_s)
            if sold_ms < margin.sold_ms and now_s < allowed_s:
                self._to_review.add(key)
            elif sold_ms != margin.sold_ms:
                margin.sold_ms = sold_ms
                movement = "news" if is_news or movement == "news" else "settling"
        self._plans.wanted |= movement == "news"
        plan_now = self._plans.grants(now_s)
        waiting = self._plans.wanted or self._to_review
        due_s = (
            allowed_s
            if waiting
            else min((m.still_at_s for m in self._margins.values()), default=math.inf)
        )
        self.due_s = due_s if due_s < math.inf else None
        if movement != "none":
            # Now, since a plan would ask it of every new node in one turn of the loop.
            self.sold = self._with_margins()
        return movement, plan_now

    def record(self) -> Recorded:
        margins = self._margins.items()
        return replace(
            self.recorded,
            planned_ms={key: margin.sold_ms for key, margin in margins},
            noise={key: round(margin.noise, 4) for key, margin in margins if margin.noise},
        )

    @cached_property
    def sold(self) -> tuple[dict[str, Vmi], dict[str, float] | None]:
        """Its VMIs as a plan should have them, and its round trips if it has them by zone."""
        return self._with_margins()

    def _with_margins(self) -> tuple[dict[str, Vmi], dict[str, float] | None]:
        rtt_ms, margins, other_ms = self.recorded.rtt_ms, self._margins, self._other_ms
        zones = None
        if isinstance(rtt_ms, dict):
            zones = {zone: whole_delay_ms(margins[_key("", zone)].sold_ms) for zone in rtt_ms}
        slowest_ms, vmis = max(zones.values()) if zones else 0.0, {}
        for name, parts in self.listed.items():
            services_ms = {
                service: whole_delay_ms(margins[_key(name, service)].sold_ms, other_ms)
                for service in by_service(parts.processing_ms)
            }
            vmis[name] = vmi_with(
                self.name, name, slowest_ms, services_ms, parts.reserved_for, by_zone=bool(zones)
            )
        return vmis, zones
