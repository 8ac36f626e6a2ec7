"""The table for leases that end: what a free VMI is worth to a pool of equal servers."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from policy.demand.envelope import Gain
from policy.units import Floats, Indices

_EXACT_POOLS = 128
"""Up to this size one VMI more or less changes a pool's costs by enough to solve each."""
_MAX_ENTRIES = 6_000_000
"""24 MB, for all the rates of a profile together."""
_MAX_ITERATIONS = 200
"""A guard against a cycle from rounding. From the last size's answer, a few steps settle."""


class PoolTable:
    """Δ(k, n) and g(k), which solve g(k) = a·G(Δ(k, n)) + (k − n)·Δ(k, n + 1) for n = 0 … k.

    The table depends on the number of VMIs and not on their speeds, so it holds whichever of
    them are in service. Small pools are solved at every size, and larger ones on a ladder.
    """

    def __init__(self, gain: Gain, vmis: int, loads: Sequence[float]) -> None:
        self._sizes = _ladder(vmis, len(set(loads)))
        self._starts = np.cumsum(self._sizes) - self._sizes
        levels = _levels(loads, _MAX_ENTRIES // int(self._sizes.sum()))
        solved = {level: self._solve(gain, level) for level in set(levels)}
        self.costs = [solved[level] for level in levels]
        """For each slice, Δ(k, n) at `offsets(k) + n`."""

    def offsets(self, pool_sizes: Indices) -> Indices:
        return self._starts[self._sizes.searchsorted(pool_sizes)]

    def earnings(self, at_slice: int) -> Floats:
        """g(k) for k = 1, 2 and so on. With nothing free, the equation says g(k) = k·Δ(k, 1)."""
        known = self._sizes * self.costs[at_slice][self._starts + 1].astype(np.float64)
        return np.interp(np.arange(1, self._sizes[-1] + 1), self._sizes, known)

    def _solve(self, gain: Gain, load: float) -> NDArray[np.float32]:
        table = np.zeros(self._sizes.sum() + 1, np.float32)
        costs = np.zeros(1)
        for size, start in zip(self._sizes.tolist(), self._starts.tolist(), strict=True):
            smaller = costs
            guess = np.concatenate((smaller, np.full(size - len(smaller), smaller[-1])))
            costs = solve_pool(gain, load, guess)
            # Rounding must not let a cost rise with the pool or with the free VMIs.
            costs = np.minimum.accumulate(np.minimum(costs, guess) if size > 1 else costs)
            table[start + 1 : start + 1 + size] = costs
        return table


def solve_pool(gain: Gain, load: float, guess: Floats) -> Floats:
    """Δ(k, 1) … Δ(k, k) by policy iteration, where k is the length of the guess."""
    from scipy.linalg.lapack import dgtsv

    busy = np.arange(len(guess), 0, -1, dtype=np.float64)
    costs = guess
    for _ in range(_MAX_ITERATIONS):
        revenues, shares = gain.tangent(costs)
        # Taking each equation from the next removes g, and leaves three diagonals.
        sales, income = load * shares, load * revenues
        income[1:] -= income[:-1].copy()
        if len(costs) == 1:
            better = income / (sales + busy)
        else:
            better = dgtsv(-sales[:-1], sales + busy, -busy[1:], income)[3]
        settled = np.max(np.abs(better - costs)) <= 1e-5 * better[0]
        costs = better
        if settled:
            break
    return np.maximum(costs, 0.0)


def _ladder(vmis: int, loads: int) -> Indices:
    """The pool sizes to solve. The rungs spread out where many rates share the memory."""
    growth = min(max(0.02, vmis * loads / _MAX_ENTRIES), 0.08)
    sizes = list(range(1, min(vmis, _EXACT_POOLS) + 1))
    while sizes[-1] < vmis:
        sizes.append(min(math.ceil(sizes[-1] * (1 + growth)), vmis))
    return np.array(sizes, np.intp)


def _levels(loads: Sequence[float], most: int) -> list[float]:
    """The loads themselves, or each rounded to one of `most` levels if there are more."""
    positive = sorted({load for load in loads if load > 0})
    most = min(most, 128)
    if len(positive) <= most:
        return list(loads)
    levels = np.geomspace(positive[0], positive[-1], most)
    return [load and float(levels[np.abs(np.log(levels / load)).argmin()]) for load in loads]
