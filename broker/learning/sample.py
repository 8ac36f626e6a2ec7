"""The latest requests that count, back to the last change of regime."""

from collections.abc import Collection, Sequence

from msgspec.structs import replace

from broker.config.vmi_limits import MAX_DELAY_MS, MIN_DELAY_MS
from broker.learning.deadlines import Quantiles, marks_of
from broker.learning.observations import HeardRequest
from broker.learning.zones import ZoneMix, mix_of

_MOST_KEPT = 4096
"""A share of so many is good to under 1%, which is as close as a plan's search comes."""
_LEAST_KEPT = 8
"""As many as the first estimate has."""
_LONG_WINDOW = 400
"""Enough to hold 20 requests of a class that is 5% of the demand."""
_LONGEST_MS = MAX_DELAY_MS / 2
"""It leaves room for the step that a curve puts just past a class."""


class RequestSample:
    def __init__(self, requests: list[HeardRequest], marks: Quantiles, mix: ZoneMix) -> None:
        self.requests = requests
        """Oldest first."""
        self.marks, self.mix = marks, mix
        """As of the last `ordered`."""
        self.zones: Collection[str] = ()
        """Those that nodes list."""
        self.new_regime = False
        """Whether requests have been thrown out since then, as not of the present demand."""
        self._unordered = self._untested = self._mixed = 0

    def __len__(self) -> int:
        return len(self.requests)

    @property
    def is_due(self) -> bool:
        """Whether it has changed enough to be looked at as a whole."""
        return len(self) > 0 and (self.new_regime or 2 * self._unordered >= len(self))

    def add(self, block: Sequence[HeardRequest]) -> None:
        ordered_ms = deadlines_in_order(block)
        if not MIN_DELAY_MS <= ordered_ms[0] <= ordered_ms[-1] <= _LONGEST_MS:
            self.add([_within_limits(each) for each in block])
            return
        self.requests += block
        self._unordered += len(block)
        self._untested += len(block)
        if self._rules_out(block, ordered_ms):
            self._begin_regime(len(block) // 2)
        elif self._mixed and len(self) >= 2 * self._mixed:
            del self.requests[: self._mixed]
            self._mixed, self.new_regime = 0, True
        elif self._untested >= _LONG_WINDOW:
            # A small block cannot show a change in a rare class.
            window, self._untested = self.requests[-self._untested :], 0
            if len(window) > len(block) and self._rules_out(window, deadlines_in_order(window)):
                self._begin_regime(len(window) // 2)
        del self.requests[:-_MOST_KEPT]

    def ordered(self) -> list[float]:
        ordered_ms = deadlines_in_order(self.requests)
        self.marks, self.mix = marks_of(ordered_ms), mix_of(self.requests, self.zones)
        self._unordered, self.new_regime = 0, False
        return ordered_ms

    def keep_only(self, requests: list[HeardRequest], *, new_regime: bool) -> None:
        self.requests = requests
        if new_regime:
            self.marks, self.mix, self._mixed, self.new_regime = Quantiles(), ZoneMix(), 0, True

    def _rules_out(self, requests: Sequence[HeardRequest], ordered_ms: Sequence[float]) -> bool:
        return self.marks.rule_out(ordered_ms) or self.mix.rule_out(mix_of(requests, self.zones))

    def _begin_regime(self, count: int) -> None:
        """The change may lie within what is kept, so that goes too once there is as much again."""
        del self.requests[: -max(count, _LEAST_KEPT)]
        self._mixed, self._untested, self.new_regime = len(self), 0, True


def deadlines_in_order(requests: Sequence[HeardRequest]) -> list[float]:
    return sorted([each.deadline_ms for each in requests])


def _within_limits(request: HeardRequest) -> HeardRequest:
    return replace(request, deadline_ms=min(max(request.deadline_ms, MIN_DELAY_MS), _LONGEST_MS))
