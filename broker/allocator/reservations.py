"""Which reserved VMIs each gateway may have."""

from fnmatch import fnmatchcase
from functools import lru_cache

from broker.config.model import Vmi

_GATEWAYS_REMEMBERED = 10_000
"""More than a region serves at once. One that invents names only pushes others out."""


class Reservations:
    def __init__(self, reserved: tuple[Vmi, ...]) -> None:
        self.by_node: dict[str, dict[str, Vmi]] = {}
        self._by_patterns: dict[tuple[str, ...], list[Vmi]] = {}
        for vmi in reserved:
            self.by_node.setdefault(vmi.node, {})[vmi.name] = vmi
            self._by_patterns.setdefault(vmi.reserved_for, []).append(vmi)
        self.of = lru_cache(maxsize=_GATEWAYS_REMEMBERED)(self._look_up)

    def _look_up(self, gateway: str) -> tuple[Vmi, ...]:
        return tuple(
            vmi
            for patterns, vmis in self._by_patterns.items()
            if any(gateway == pattern or _matches(gateway, pattern) for pattern in patterns)
            for vmi in vmis
        )


def _matches(gateway: str, pattern: str) -> bool:
    return any(wild in pattern for wild in "*?[") and fnmatchcase(gateway, pattern)
