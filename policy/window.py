"""The paper's table: what each rank of free VMI is worth keeping, with s arrivals to come."""

import math
from bisect import bisect_right

import numpy as np

from policy.envelope import Envelope
from policy.errors import PolicyError
from policy.units import Floats

_INTERPOLATION_ERROR = 1e-4
"""The most that a straight line between two rows may miss by, as a share of the cutoff."""


class WindowTable:
    """Δᵢ(s) for every rank i, from dΔᵢ/ds = G(Δᵢ) − G(Δᵢ₋₁) with Δᵢ(0) = 0 and G(Δ₀) = 0.

    Rows are kept only where Δ bends, so the table's size hardly depends on the arrivals.
    """

    def __init__(self, envelope: Envelope, ranks: int, arrivals: float) -> None:
        self._knots = [0.0]
        self._rows = [np.zeros(0, np.float32)]
        self._ranks = ranks
        self._unit = float(envelope.best_price(np.zeros(1))[0])
        if arrivals > 0:
            self._solve(envelope, arrivals)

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

    def _solve(self, envelope: Envelope, arrivals: float) -> None:
        from scipy.integrate import LSODA

        unit = self._unit

        def slope(_: float, costs: Floats) -> Floats:
            gains = envelope.gain(costs * unit) / unit
            gains[1:] -= gains[:-1].copy()
            return gains

        # The system is stiff for large s, and each rank depends only on the one above it.
        solver = LSODA(
            slope,
            0.0,
            np.zeros(self._ranks),
            arrivals,
            rtol=1e-6,
            atol=1e-7,
            lband=min(1, self._ranks - 1),
            uband=0,
        )
        step = 1e-3
        last = np.zeros(self._ranks)
        last_slope = slope(0.0, last)
        while (start := self._knots[-1]) < arrivals:
            end = min(start + step, arrivals)
            while solver.t < end:
                if failure := solver.step():
                    raise PolicyError(f"the table could not be computed: {failure}")
            row = np.maximum(solver.dense_output()(end), 0.0)
            row_slope = slope(end, row)
            # A chord misses a smooth curve by an eighth of its length times the change in slope.
            miss = (end - start) / 8 * np.max(np.abs(row_slope - last_slope) / (1 + row))
            step *= min(max(math.sqrt(_INTERPOLATION_ERROR / max(miss, 1e-30)), 0.5), 1.2)
            step = max(step, 1e-3 * math.sqrt(end), 1e-3 * end)
            last_slope = row_slope
            row = np.minimum.accumulate(row)
            self._knots.append(end)
            self._rows.append(row[: np.count_nonzero(row > 1e-9 * row[0])].astype(np.float32))
