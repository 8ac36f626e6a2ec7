"""How much of what the busiest gateway asks is believed. Asking is free, so it may be a flood."""

import heapq
import math
from collections import Counter
from collections.abc import Sequence
from itertools import compress

from msgspec import Struct

MAX_GATEWAYS = 256
"""Only the busiest are remembered by name."""
_MEMORY = 500
"""In requests that were believed, so that a flood cannot push the others out of it."""
_WITNESSES = 20
"""With fewer requests than this from all the others, a site has just one gateway."""
_SILENT = 10
"""The others have fallen silent when this many of their requests should have come."""
_BUSY = 3.0
"""Times the next busiest gateway's requests."""
_FLOODS, _STILL_FLOODS = 5.0, 3.0
"""Times all the others' requests."""


class GatewayShares(Struct):
    """Each gateway's recent requests and grants, which fade."""

    asked: dict[str, float] = {}
    granted: dict[str, float] = {}
    total: float = 0.0
    span_s: float = 0.0
    alone_s: float = 0.0
    """For this long, only the busiest has been heard."""
    busiest: str | None = None
    believed: float = 1.0
    """The share of the busiest gateway's requests that count as demand."""
    surging: str | None = None
    """It asked far more than usual in the last block, so its deadlines there are not sampled."""

    @property
    def flooder(self) -> str | None:
        return None if self.believed else self.busiest

    def add(
        self, gateways: Sequence[str], granted: Sequence[bool], span_s: float
    ) -> dict[str, float]:
        """Take in a block. Return the share of it to believe, for the gateways that are doubted."""
        block = Counter(gateways)
        loudest = max(block, key=block.__getitem__)
        usual = len(gateways) * self.asked.get(loudest, 0.0) / (self.total or 1.0)
        grants = Counter(compress(gateways, granted))
        for counts, more in ((self.asked, block), (self.granted, grants)):
            for gateway, count in more.items():
                counts[gateway] = counts.get(gateway, 0.0) + count
        self.total += len(gateways)
        self.span_s += span_s
        flooder, self.busiest = self.flooder, max(self.asked, key=self.asked.__getitem__)
        self.alone_s = self.alone_s + span_s if block[self.busiest] == len(gateways) else 0.0
        self.believed = self._belief_in(self.busiest, flooded=flooder == self.busiest)
        doubted = {self.busiest: self.believed} if self.believed < 1 else {}
        return doubted | self._doubts_of_surge(loudest, block[loudest], len(gateways), usual)

    def _doubts_of_surge(self, gateway: str, asked: int, of: int, usual: float) -> dict[str, float]:
        """A flood that has just begun shows in a block long before it outweighs the memory."""
        rest, surged, self.surging = of - asked, self.surging == gateway, None
        if not rest or self.total - self.asked[gateway] < _WITNESSES or self.flooder == gateway:
            return {}
        if asked <= rest * (_STILL_FLOODS if surged else _FLOODS):
            allowed = 2 * usual + 3 * math.sqrt(usual + 1)
            if asked <= allowed:
                return {}
            self.surging = gateway
            return {gateway: allowed / asked}
        self.surging = gateway
        return {gateway: 0.0}

    def fade(self, requests: float) -> None:
        kept = math.exp(-requests / _MEMORY)
        asked = self.asked
        names = asked.keys() if len(asked) <= MAX_GATEWAYS else self._busiest_names()
        self.asked = {name: asked[name] * kept for name in names}
        self.granted = {
            name: count * kept for name, count in self.granted.items() if name in self.asked
        }
        self.total *= kept
        self.span_s *= kept

    def _busiest_names(self) -> list[str]:
        return sorted(self.asked, key=self.asked.__getitem__)[-MAX_GATEWAYS // 2 :]

    def _belief_in(self, gateway: str, *, flooded: bool) -> float:
        asked = self.asked[gateway]
        others = self.total - asked
        if others < _WITNESSES or others * self.alone_s > _SILENT * self.span_s:
            return 1.0
        if asked > others * (_STILL_FLOODS if flooded else _FLOODS):
            return 0.0
        runner_up = heapq.nlargest(2, (*self.asked.values(), 1.0))[1]
        ordinary = _BUSY * (runner_up + math.sqrt(runner_up))
        # A grant is paid for, so it always counts. The further a gateway stands out, the less the
        # rest counts, down to as much as the next gateway asks.
        allowed = self.granted.get(gateway, 0.0) + max(ordinary**2 / asked, runner_up)
        return min(allowed / asked, 1.0)
