"""The limits on what nodes announce, each by itself and all together."""

from collections import Counter
from typing import NamedTuple

from broker.config.model import MAX_VMIS, RegionConfig
from broker.config.vmi_limits import (
    MAX_DELAY_MS,
    MIN_DELAY_MS,
    check_counts,
    check_delays,
    check_table,
    check_vmi,
)
from broker.errors import BadInputError, quoted
from fogwire.messages import DEFAULT_SERVICE, AnnouncedVmi, Delays


class _Share(NamedTuple):
    vmis: int
    zones: set[str]
    services: set[str]


_NOTHING = _Share(0, set(), set())


class FleetTotals:
    """Kept up node by node, so that an announcement costs no more in a large fleet."""

    def __init__(self) -> None:
        self._shares: dict[str, _Share] = {}
        self._vmis = 0
        self._zones: Counter[str] = Counter()
        self._services: Counter[str] = Counter()

    def count(self, node: str, rtt_ms: Delays, vmis: dict[str, AnnouncedVmi]) -> None:
        self._put(node, _share_of(rtt_ms, vmis))

    def admit(self, node: str, rtt_ms: Delays, vmis: dict[str, AnnouncedVmi]) -> None:
        """Count the node in, or raise and change nothing."""
        share, before = _share_of(rtt_ms, vmis), self._shares.get(node, _NOTHING)
        if share.vmis > before.vmis and (total := self._vmis + share.vmis - before.vmis) > MAX_VMIS:
            raise BadInputError(f"the region would have {total:,} VMIs; the limit is {MAX_VMIS:,}")
        self._put(node, share)
        try:
            check_counts(self._zones, self._services)
        except BadInputError:
            self._put(node, before)
            raise

    def _put(self, node: str, share: _Share) -> None:
        before = self._shares.pop(node, _NOTHING)
        if share != _NOTHING:
            self._shares[node] = share
        self._vmis += share.vmis - before.vmis
        for names, new, old in (
            (self._zones, share.zones, before.zones),
            (self._services, share.services, before.services),
        ):
            if new != old:
                names.update(new)
                names -= Counter(old)


def _share_of(rtt_ms: Delays, vmis: dict[str, AnnouncedVmi]) -> _Share:
    tables = [vmi.processing_ms for vmi in vmis.values() if isinstance(vmi.processing_ms, dict)]
    zones = set(rtt_ms) if isinstance(rtt_ms, dict) else set()
    return _Share(len(vmis), zones, set().union(*tables) - {DEFAULT_SERVICE})


def check_listing(config: RegionConfig, rtt_ms: Delays, vmis: dict[str, AnnouncedVmi]) -> None:
    check_table(rtt_ms, "zone", learns=config.demand.learn)
    for name, vmi in vmis.items():
        try:
            check_table(vmi.processing_ms, "service", learns=config.demand.learn)
            check_vmi(name, vmi)
        except BadInputError as error:
            raise BadInputError(f"VMI {quoted(name)}: {error}") from None


def check_readings(
    config: RegionConfig, rtt_ms: Delays, vmis: dict[str, AnnouncedVmi], readings: dict[str, float]
) -> None:
    lowest_ms, highest_ms = min(readings.values(), default=0), max(readings.values(), default=0)
    other_ms = config.other_delay_ms
    # A whole delay is one reading or two, so nearly every heartbeat passes at a glance.
    if lowest_ms + other_ms >= MIN_DELAY_MS and 2 * highest_ms + other_ms <= MAX_DELAY_MS:
        return
    for name, vmi in vmis.items():
        try:
            check_delays(rtt_ms, vmi, other_ms)
        except BadInputError as error:
            raise BadInputError(f"VMI {quoted(name)}: {error}") from None
