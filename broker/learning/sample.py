"""The deadlines of the latest requests, back to the last change of regime."""

from collections.abc import Sequence
from itertools import compress

from broker.config.vmis import MAX_DELAY_MS, MIN_DELAY_MS
from broker.learning.deadlines import Quantiles, marks_of

MOST_KEPT = 4096
_LEAST_KEPT = 8
_LONG_WINDOW = 400
_LONGEST_MS = MAX_DELAY_MS / 2


class Sample:
    def __init__(self, deadlines_ms: list[float], marks: Quantiles) -> None:
        self.deadlines_ms = deadlines_ms
        """Oldest first."""
        self.marks = marks
        """As of the last `ordered`."""
        self.new_regime = False
        """Whether requests have been thrown out since then, as not of the present demand."""
        self._senders = [""] * len(deadlines_ms)
        self._unordered = self._untested = self._mixed = 0

    def __len__(self) -> int:
        return len(self.deadlines_ms)

    @property
    def is_due(self) -> bool:
        """Whether it has changed enough to be looked at as a whole."""
        return len(self) > 0 and (self.new_regime or 2 * self._unordered >= len(self))

    def add(self, senders: Sequence[str], block_ms: Sequence[float]) -> None:
        if not block_ms:
            return
        ordered_ms = sorted(block_ms)
        if not MIN_DELAY_MS <= ordered_ms[0] <= ordered_ms[-1] <= _LONGEST_MS:
            self.add(senders, [min(max(one, MIN_DELAY_MS), _LONGEST_MS) for one in block_ms])
            return
        self.deadlines_ms += block_ms
        self._senders += senders
        self._unordered += len(block_ms)
        self._untested += len(block_ms)
        if self.marks.rule_out(ordered_ms):
            self._begin_regime(len(block_ms) // 2)
        elif self._mixed and len(self) >= 2 * self._mixed:
            self._keep_last(len(self) - self._mixed)
            self._mixed, self.new_regime = 0, True
        elif self._untested >= _LONG_WINDOW:
            # A small block cannot show a change in a rare class.
            window, self._untested = self._untested, 0
            if window > len(block_ms) and self.marks.rule_out(sorted(self.deadlines_ms[-window:])):
                self._begin_regime(window // 2)
        self._keep_last(MOST_KEPT)

    def ordered(self) -> list[float]:
        ordered_ms = sorted(self.deadlines_ms)
        self.marks, self._unordered, self.new_regime = marks_of(ordered_ms), 0, False
        return ordered_ms

    def forget(self, gateway: str | None) -> bool:
        """Throw out one gateway's requests. False if it had none here."""
        others = [sender != gateway for sender in self._senders]
        if all(others):
            return False
        self.deadlines_ms = list(compress(self.deadlines_ms, others))
        self._senders = list(compress(self._senders, others))
        self.marks, self._mixed, self.new_regime = Quantiles(), 0, True
        return True

    def _begin_regime(self, count: int) -> None:
        """The change may lie within what is kept, so that goes too once there is as much again."""
        self._keep_last(max(count, _LEAST_KEPT))
        self._mixed, self._untested, self.new_regime = len(self), 0, True

    def _keep_last(self, count: int) -> None:
        del self.deadlines_ms[:-count], self._senders[:-count]
