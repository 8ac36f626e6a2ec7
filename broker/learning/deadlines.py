"""A sample of deadlines: as classes or a curve to plan with, and beside another sample."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from msgspec import Struct

from broker.config.model import DemandConfig

_MOST_CLASSES = 64
"""A plan's search grows with the classes, and a curve has about this many knots."""
_STRAYS = 0.03
"""If more requests than this share have a deadline of their own, the next ones will have new
deadlines too, which classes would decline. So the demand is then a curve."""
_STEPS = 24
"""A curve's knots are at most 4% of the requests apart, which is near a sample's own error."""
_CLASS_WIDTH = 1e-4
"""A class within a curve is a step this wide: too narrow to move a price, and above rounding."""
_GAP, _LEAST_AROUND_GAP = 1.1, 8
"""A stretch of deadlines that is narrower, or has fewer requests, is not searched for a gap.
Chance alone would leave one in it."""
_MARKED_SHARES = (0, 0.01, 0.03, 0.07, 0.14, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95, 1)
"""Closest among the most urgent, who pay most."""
_SURE = 4.8
"""In standard deviations. Chance passes it once in 600,000 times, and a block makes 24 tests."""


class Quantiles(Struct, frozen=True):
    """A few deadlines of a sample, and the shares of it that lie below each, and up to each.

    A share p is kept as the angle 2·asin(√p), whose chance error is 1/√n whatever p is. So a
    change in a rare class shows too, and the urgent classes, which pay most, are often rare.
    """

    size: int = 0
    points: tuple[tuple[float, float, float], ...] = ()

    def rule_out(self, ordered_ms: Sequence[float], least: float = 0.0) -> bool:
        """Whether another sample lies further off than chance explains, and `least` at least."""
        if not self.size:
            return False
        size = len(ordered_ms)
        limit = max(chance_error(size, self.size), least)
        return any(
            abs(angle_of(bisect_left(ordered_ms, mark_ms), size) - below) > limit
            or abs(angle_of(bisect_right(ordered_ms, mark_ms), size) - up_to) > limit
            for mark_ms, below, up_to in self.points
        )


def marks_of(ordered_ms: Sequence[float]) -> Quantiles:
    size = len(ordered_ms)
    points = tuple(
        (
            mark_ms,
            angle_of(bisect_left(ordered_ms, mark_ms), size),
            angle_of(bisect_right(ordered_ms, mark_ms), size),
        )
        for mark_ms in sorted({ordered_ms[int((size - 1) * share)] for share in _MARKED_SHARES})
    )
    return Quantiles(size, points)


def chance_error(size: int, other_size: int) -> float:
    """The most by which chance parts the angles of two samples of one demand."""
    return _SURE * math.sqrt(1 / size + 1 / other_size)


def angle_of(count: int, size: int) -> float:
    """With Anscombe's correction, for small counts."""
    return 2 * math.asin(math.sqrt((count + 0.375) / (size + 0.75)))


def describe(ordered_ms: Sequence[float]) -> DemandConfig:
    """Deadlines that recur are classes. Any others make it a curve, with a step for each class."""
    size, counts = len(ordered_ms), Counter(ordered_ms)
    strays = list(counts.values()).count(1)
    smooth = len(counts) > _MOST_CLASSES or strays > max(_STRAYS * size, 2)
    up_to = (
        _curve(ordered_ms, counts)
        if smooth
        else {deadline_ms: bisect_right(ordered_ms, deadline_ms) for deadline_ms in counts}
    )
    deadlines_ms = sorted(up_to, reverse=True)
    ranks = pairwise([*map(up_to.__getitem__, deadlines_ms), 0])
    weights = tuple(float(f"{(more - fewer) / size:.4g}") for more, fewer in ranks)
    return DemandConfig(deadlines_ms=tuple(deadlines_ms), weights=weights, smooth=smooth)


def _curve(ordered_ms: Sequence[float], counts: Counter[float]) -> dict[float, int]:
    """Knots, each with the number of requests whose deadline is no longer."""
    size = len(ordered_ms)
    ranks, step = [0], 2
    while ranks[-1] < size - 1:
        # Under heavy load only the most urgent are served, so the knots lie closest there.
        ranks.append(min(ranks[-1] + step, size - 1))
        step = max(step, min(ranks[-1] // 2, size // _STEPS))
    knots_ms = {ordered_ms[rank] for rank in ranks}
    for first, last in pairwise(ranks):
        if last - first >= _LEAST_AROUND_GAP and ordered_ms[last] > _GAP * ordered_ms[first]:
            knots_ms.update(_gap(ordered_ms[first : last + 1]))
    classes_ms = {each for each, count in counts.items() if count >= max(size / 100, 2)}
    up_to = {knot_ms: bisect_right(ordered_ms, knot_ms) for knot_ms in knots_ms | classes_ms}
    for class_ms in classes_ms:
        # The step lies just past the class, so that a cutoff anywhere on it admits the class.
        past_ms = class_ms * (1 + _CLASS_WIDTH)
        up_to[past_ms] = bisect_right(ordered_ms, past_ms)
        up_to[class_ms] = bisect_left(ordered_ms, class_ms)
    return up_to


def _gap(ordered_ms: Sequence[float]) -> tuple[float, ...]:
    """The ends of an empty stretch that takes up most of this range, as between two clusters."""
    middle_ms = math.sqrt(ordered_ms[0] * ordered_ms[-1])
    after = bisect_left(ordered_ms, middle_ms)
    ends_ms = ordered_ms[after - 1], ordered_ms[after]
    return ends_ms if (ends_ms[1] / ends_ms[0]) ** 1.5 > ordered_ms[-1] / ordered_ms[0] else ()
