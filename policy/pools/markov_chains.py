"""Each pool as k equal servers whose leases end. One call solves for all the pools together.

Every array here is by state, and loads and earnings are for a mean hold.
"""

import numpy as np

from policy.pools.layout import Layout
from policy.units import Floats, Indices

_DISCOUNT = 1e-6
"""For each mean hold. Without it, a pool that all but never leaves some state has equations that
round to singular, and the solver then gives up on every pool."""
_NO_SALES = 1e-12
"""Stands for a load of 0, whose logarithm is needed."""


class Chains:
    def __init__(self, layout: Layout) -> None:
        self._empty, self._pool = layout.empty_states, layout.pool_of_state
        free = np.arange(len(self._pool)) - self._empty[self._pool]
        self._busy: Floats = (layout.sizes[self._pool] - free).astype(np.float64)

    def costs(self, sales: Floats, income: Floats) -> Floats:
        """Δ(n), from g = income(n) − sales(n)·Δ(n) + (k − n)·Δ(n + 1): a step of policy iteration.

        Taking each equation from the next removes g, and leaves three diagonals. With nothing
        free there are no sales and no cost, which also parts each pool from the one before.
        """
        from scipy.linalg.lapack import dgtsv

        below, above = -np.append(0.0, sales[:-1]), -self._busy
        diagonal, gained = sales + self._busy + 1 + _DISCOUNT, np.diff(income, prepend=0.0)
        below[self._empty] = above[self._empty] = gained[self._empty] = 0.0
        costs: Floats = dgtsv(below[1:], diagonal, above[:-1], gained)[3]
        return costs

    def time_shares(self, sales: Floats) -> Floats:
        """The stationary distribution: π(n)·sales(n) = π(n − 1)·(k − n + 1)."""
        steps = np.log((self._busy + 1) / np.maximum(sales, _NO_SALES))
        logs = np.cumsum(steps)
        shares = np.exp(logs - np.maximum.reduceat(logs, self._empty)[self._pool])
        normal: Floats = shares / np.add.reduceat(shares, self._empty)[self._pool]
        return normal

    def mean_busy(self, time_shares: Floats) -> float:
        """The VMIs that are leased, which is also the load that the pools take."""
        return float(time_shares @ self._busy)

    def states_at(self, time_shares: Floats, quantiles: int, shifts: Floats) -> Indices:
        """By pool, its states at evenly spaced quantiles, each pool's shifted by its share of one.

        Each pool's time shares add up to 1, so one running sum serves for them all.
        """
        below = np.cumsum(time_shares) * quantiles - shifts[self._pool]
        ends = np.ceil(below).clip(self._pool * quantiles, (self._pool + 1) * quantiles)
        ends[self._busy == 0] = (np.arange(len(shifts)) + 1) * quantiles
        return np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0).astype(np.intp))
