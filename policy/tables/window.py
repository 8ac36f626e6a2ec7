"""The paper's table: what each rank of free VMI is worth keeping, with s arrivals to come."""

import math
from bisect import bisect_right

import numpy as np

from policy.demand.envelope import Gain
from policy.units import Floats

_INTERPOLATION_ERROR = 1e-4
"""The most that a straight line between two rows may miss by, as a share of the cutoff."""
_SETTLED = 1e-4
"""Newton's method squares its error, so a change this small leaves next to none."""
_MAX_ITERATIONS = 8
"""Of Newton's method, which may go back and forth for ever across a corner in G."""
_GAMMA = 0.4358665215084590
"""With `_STAGES`, a diagonally implicit method of order 3 that damps a stiff system's errors."""
_STAGES = (
    (),
    ((1 - _GAMMA) / 2,),
    (-1.5 * _GAMMA**2 + 4 * _GAMMA - 0.25, 1.5 * _GAMMA**2 - 5 * _GAMMA + 1.25),
)


class WindowTable:
    """Δᵢ(s) for every rank i, from dΔᵢ/ds = G(Δᵢ) − G(Δᵢ₋₁) with Δᵢ(0) = 0 and G(Δ₀) = 0.

    Rows are kept only where Δ bends, so the table's size hardly depends on the arrivals.
    """

    def __init__(self, gain: Gain, ranks: int, arrivals: float) -> None:
        self._knots = [0.0]
        self._rows = [np.zeros(0, np.float32)]
        self._ranks = ranks
        self._unit = gain.unit
        if arrivals > 0:
            self._solve(gain, arrivals)

    def costs(self, arrivals_left: float) -> Floats:
        """Δ of every rank, best first."""
        costs = np.zeros(self._ranks)
        after = min(bisect_right(self._knots, arrivals_left), len(self._knots) - 1)
        if after:
            start, end = self._knots[after - 1], self._knots[after]
            weight = min((arrivals_left - start) / (end - start), 1.0)
            early, late = self._rows[after - 1], self._rows[after]
            np.multiply(late, np.float64(weight * self._unit), out=costs[: len(late)])
            costs[: len(early)] += early * np.float64((1 - weight) * self._unit)
        return costs

    def _solve(self, gain: Gain, arrivals: float) -> None:
        costs = slope = np.zeros(self._ranks)
        step = 1e-3
        while (start := self._knots[-1]) < arrivals:
            end = min(start + step, arrivals)
            # Δ falls with the rank and rises with s. Rounding must not say otherwise.
            after = _advance(gain, costs, slope, end - start, self._unit)
            after = np.minimum.accumulate(np.maximum(after, costs))
            before, slope = slope, (after - costs) / (end - start)
            costs = after
            # A chord misses a smooth curve by an eighth of its length times the change in slope.
            miss = (end - start) / 8 * np.max(np.abs(slope - before) / (self._unit + costs))
            step *= min(max(math.sqrt(_INTERPOLATION_ERROR / max(miss, 1e-30)), 0.7), 1.2)
            step = max(step, 2e-3 * math.sqrt(end), 6e-3 * end)
            self._knots.append(end)
            row = costs[: np.count_nonzero(costs > 1e-9 * costs[0])] / self._unit
            self._rows.append(row.astype(np.float32))


def _advance(gain: Gain, costs: Floats, slope: Floats, step: float, unit: float) -> Floats:
    """One step of an L-stable implicit Runge-Kutta method of order 3: the system is stiff.

    Each rank depends only on the one above it, so a stage is a few solves with two diagonals.
    """
    from scipy.linalg.lapack import dtbtrs

    slopes: list[Floats] = []
    stride = _GAMMA * step
    bands = np.empty((2, len(costs)), order="F")
    for weights in _STAGES:
        known = costs + step * sum(w * earlier for w, earlier in zip(weights, slopes, strict=True))
        stage = known + stride * slope
        for _ in range(_MAX_ITERATIONS):
            revenues, buyers = gain.tangent(np.maximum(stage, 0.0))
            revenues[1:] -= revenues[:-1].copy()
            bands[0], bands[1] = 1 + stride * buyers, -stride * buyers
            guess, stage = stage, dtbtrs(bands, known + stride * revenues, uplo="L")[0]
            if np.max(np.abs(stage - guess) / (unit + np.abs(stage))) < _SETTLED:
                break
        slope = (stage - known) / stride
        slopes.append(slope)
    return stage
