"""Which reserved VMIs each gateway may have."""

from functools import lru_cache

from broker.allocator.name_patterns import NamePatterns
from broker.config.model import Vmi

_GATEWAYS_REMEMBERED = 10_000
"""More than a region serves at once. One that invents names only pushes others out."""


class Reservations:
    def __init__(self, reserved: tuple[Vmi, ...]) -> None:
        self.by_node: dict[str, dict[str, Vmi]] = {}
        by_patterns: dict[tuple[str, ...], list[Vmi]] = {}
        for vmi in reserved:
            self.by_node.setdefault(vmi.node, {})[vmi.name] = vmi
            by_patterns.setdefault(vmi.reserved_for, []).append(vmi)
        self._groups = [(NamePatterns(patterns), vmis) for patterns, vmis in by_patterns.items()]
        self.of = lru_cache(maxsize=_GATEWAYS_REMEMBERED)(self._look_up)

    def _look_up(self, gateway: str) -> tuple[Vmi, ...]:
        own = (vmis for patterns, vmis in self._groups if patterns.first_match(gateway) is not None)
        return tuple(vmi for vmis in own for vmi in vmis)
