"""The delay at which to sell something whose readings wander.

It is never under the last reading, so a grant's delay is true. It lies over the readings by a
margin, so that they seldom move it: 5% if they are steady, and more as they are seen to be noisy.
It rises at once, and falls only once it is well over what they call for.
"""

import math
from array import array
from statistics import median

MARGIN = 1.05
_MOST_OVER = 1.10
"""A steady delay is sold at no more than this many times its reading."""
_FEWEST, _MOST = 7, 128
"""Readings. Fewer cannot tell noise from a step or two, and half as many as the most give the
noise to within about an eighth."""
_DEVIATIONS = 4.5
"""Of the noise, over the usual reading: about 3 readings in a million are higher."""
_DEVIATIONS_OVER_HIGHEST = 3.0
"""Noise need not be normal, so the margin stays near what has really been read."""
_SLACK_DEVIATIONS, _LEAST_SLACK = 4.0, 0.3
"""A noisy delay falls only once its logarithm is this far too high. Noise is only estimated,
and a percentile of recent samples wanders further than its steps suggest."""
_SAME_LEVEL_DEVIATIONS = 4.0
"""A reading that is further than this from the latest was taken before a step."""
_STEADY_NEWS, _NOISY_NEWS = 1.4, 2.0
"""The delay moves by a smaller factor while it settles, and by a larger only after a step."""
_WILDEST = 0.35
"""Readings that scatter by more are a series of steps, and each is followed as one."""
_LEAST_STILL_S = 60.0
"""A reading that has stood this long, and as long as all before it, shows the noise to be over."""


class Margin:
    __slots__ = ("_first_s", "_last_s", "_low_ms", "_readings", "noise", "read_ms", "sold_ms")

    def __init__(self, read_ms: float, sold_ms: float | None = None, noise: float = 0.0) -> None:
        self.read_ms = read_ms
        self.sold_ms = read_ms * MARGIN if sold_ms is None else sold_ms
        self.noise = noise
        """The standard deviation of the readings' logarithm."""
        self._readings = array("f", (read_ms,))
        self._low_ms = math.inf
        self._first_s = self._last_s = math.nan

    def read(self, read_ms: float, now_s: float) -> bool:
        """Take a reading. Say whether it calls for a `review`."""
        if read_ms == self.read_ms:
            return False
        self.read_ms, self._last_s = read_ms, now_s
        self._readings.append(read_ms)
        return not self._low_ms <= read_ms <= self.sold_ms or len(self._readings) >= _MOST

    @property
    def still_at_s(self) -> float:
        """When to `review` it if no other reading comes."""
        if not self.noise:
            return math.inf
        return self._last_s + max(_LEAST_STILL_S, self._last_s - self._first_s)

    def review(self, now_s: float) -> tuple[float, bool]:
        """What `sold_ms` should be, and whether that would be more than noise settling."""
        if math.isnan(self._first_s):
            self._first_s = self._last_s = now_s
        if now_s >= self.still_at_s:
            self.noise, self._readings, self._first_s = 0.0, array("f", (self.read_ms,)), now_s
        if not (self.read_ms > 0 and self.sold_ms > 0):
            return self.read_ms * MARGIN, True
        logs = [math.log(each / self.read_ms) for each in self._readings if each > 0]
        if len(logs) >= _FEWEST:
            self.noise = _noise_of(logs)
        if len(self._readings) >= _MOST:
            del self._readings[: _MOST // 2]
            self._first_s = (self._first_s + now_s) / 2
        noise = self.noise
        level = [each for each in logs if abs(each) < _SAME_LEVEL_DEVIATIONS * noise] or [0.0]
        highest_ms = self.read_ms * math.exp(max(*level, 0.0))
        usual_ms = self.read_ms * math.exp(median(level))
        wanted_ms = min(
            usual_ms * math.exp(_DEVIATIONS * noise),
            highest_ms * math.exp(_DEVIATIONS_OVER_HIGHEST * noise),
        )
        wanted_ms = max(wanted_ms, highest_ms * MARGIN)
        slack = (
            math.exp(max(_SLACK_DEVIATIONS * noise, _LEAST_SLACK)) if noise else _MOST_OVER / MARGIN
        )
        if self.read_ms <= self.sold_ms <= wanted_ms * slack:
            # Readings that are within the noise can wait for the review of a full window.
            falls_at_ms = self.sold_ms / slack * usual_ms / wanted_ms
            self._low_ms = min(falls_at_ms, usual_ms * math.exp(-_DEVIATIONS_OVER_HIGHEST * noise))
            return self.sold_ms, False
        self._low_ms, factor = math.inf, max(wanted_ms / self.sold_ms, self.sold_ms / wanted_ms)
        return wanted_ms, factor > (_NOISY_NEWS if noise else _STEADY_NEWS)


def _noise_of(logs: list[float]) -> float:
    """From second differences, which a steady drift leaves at zero, and a step moves only twice."""
    bends = [abs(a - 2 * b + c) for a, b, c in zip(logs, logs[1:], logs[2:], strict=False)]
    most = 4 * median(bends)
    # For normal noise of deviation 1, their mean is the square root of 12 / π.
    noise = (
        sum([bend if bend < most else most for bend in bends])
        / len(bends)
        / math.sqrt(12 / math.pi)
    )
    return noise if noise <= _WILDEST else 0.0
