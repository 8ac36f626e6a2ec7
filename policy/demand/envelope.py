"""What a request gains a seller at each cost, in revenue or in QoE, whatever the demand's shape."""

from typing import Protocol

import numpy as np

from policy.units import Floats


class Gain(Protocol):
    """G(c), what a request is expected to add over a cost c, and ψ(c), the cutoff that gets it."""

    lowest_price: float
    """ψ(0)."""

    @property
    def unit(self) -> float:
        """A typical urgency, beside which an error in a cost is large or small."""

    def best_price(self, costs: Floats) -> Floats:
        """ψ, which stays at the highest urgency once it is there."""

    def tangent(self, costs: Floats) -> tuple[Floats, Floats]:
        """The income r and the share of buyers b at the best price, so that G(c) = r − b·c."""


class Surplus:
    """The gain in QoE: G(c) = E[max(x − c, 0)], which the cutoff ψ(c) = c reaches."""

    lowest_price = 0.0

    def __init__(self, urgencies: Floats, shares: Floats, *, continuous: bool) -> None:
        self._continuous = continuous
        self._urgencies, self._shares = urgencies, np.append(shares, 0.0)
        self._knots = self._shares[::-1].copy()
        self._falling = np.append(urgencies[-1], urgencies[::-1])
        means = (self._falling[:-1] + self._falling[1:]) / 2 if continuous else self._falling[1:]
        self._totals = np.append(0.0, np.cumsum(means * np.diff(self._knots)))
        self.unit = float(self._totals[-1])

    def urgency_above(self, shares: Floats) -> Floats:
        """The part of the mean urgency that lies in each most urgent share of the demand."""
        knots = self._knots
        if not self._continuous:
            by_class: Floats = np.interp(shares, knots, self._totals)
            return by_class
        shares = np.minimum(np.maximum(shares, 0.0), knots[-1])
        at = knots[1:].searchsorted(shares)
        means = (self._falling[at] + np.interp(shares, knots, self._falling)) / 2
        above: Floats = self._totals[at] + (shares - knots[at]) * means
        return above

    def best_price(self, costs: Floats) -> Floats:
        prices: Floats = np.minimum(costs, self._urgencies[-1], dtype=np.float64)
        return prices

    def tangent(self, costs: Floats) -> tuple[Floats, Floats]:
        if self._continuous:
            buyers = np.interp(costs, self._urgencies, self._shares[:-1], right=0.0)
        else:
            buyers = self._shares[self._urgencies.searchsorted(costs)]
        return self.urgency_above(buyers), buyers


class Envelope:
    """The gain in revenue: G(c) is the maximum over p of (p − c)·P(x ≥ p), and ψ(c) is that p.

    Each candidate price is a line in c, and the upper envelope of the lines says which price is
    best at which cost. G is then the integral of the share of buyers at ψ. That is the envelope
    without its corners at grid points, which would show as steps in a large fleet's cutoffs.
    """

    def __init__(self, prices: Floats, shares: Floats, *, continuous: bool) -> None:
        kept, turns = _upper_envelope((prices * shares).tolist(), shares.tolist())
        self._costs, self._best = _price_curve(prices, kept, turns, continuous)
        self.lowest_price = self.unit = float(self._best[0])
        buyers = np.interp(self._best, prices, shares)
        buyers = np.append(buyers, buyers[-1])
        widths = np.diff(self._costs, append=self._best[-1])
        gains = np.cumsum((widths * (buyers[:-1] + buyers[1:]) / 2)[::-1])[::-1]
        wide = widths > 0
        self._starts, self._gains, self._buyers = self._costs[wide], gains[wide], buyers[:-1][wide]
        self._bends = np.diff(buyers)[wide] / widths[wide]

    def best_price(self, costs: Floats) -> Floats:
        return np.interp(costs, self._costs, self._best)

    def tangent(self, costs: Floats) -> tuple[Floats, Floats]:
        pieces = self._starts[1:].searchsorted(costs, side="right")
        past, first_buyers = costs - self._starts[pieces], self._buyers[pieces]
        buyers = first_buyers + self._bends[pieces] * past
        return self._gains[pieces] - past * (first_buyers + buyers) / 2 + buyers * costs, buyers


def _upper_envelope(revenues: list[float], shares: list[float]) -> tuple[list[int], list[float]]:
    """The lines that are highest for some c ≥ 0, and the costs at which each yields to the next."""
    kept = [max(range(len(revenues)), key=lambda line: (revenues[line], line))]
    turns: list[float] = []
    for line in range(kept[0] + 1, len(revenues)):
        while True:
            drop = shares[kept[-1]] - shares[line]
            turn = (revenues[kept[-1]] - revenues[line]) / drop if drop > 0 else -1.0
            if not turns or turn > turns[-1]:
                break
            kept.pop()
            turns.pop()
        kept.append(line)
        turns.append(turn)
    return kept, turns


def _price_curve(
    prices: Floats, kept: list[int], turns: list[float], continuous: bool
) -> tuple[Floats, Floats]:
    """The knots of ψ. It glides between neighbours on a continuous grid, and jumps elsewhere."""
    first = kept[0]
    start = prices[first]
    if continuous and first > 0 and turns and kept[1] == first + 1 and len(kept) > 2:
        # The best price at no cost lies between grid points: follow the curve's slope back to it.
        near, far = (prices[first : first + 2].mean(), prices[first + 1 : first + 3].mean())
        start = near - turns[0] * (far - near) / (turns[1] - turns[0])
        start = min(max(start, prices[first - 1]), near)
    knots = [(0.0, start)]
    for below, above, turn in zip(kept, kept[1:], turns, strict=False):
        if continuous and above == below + 1:
            knots.append((turn, (prices[below] + prices[above]) / 2))
        else:
            knots += [(turn, prices[below]), (turn, prices[above])]
    costs, best = np.array(knots).T
    return np.ascontiguousarray(costs), np.ascontiguousarray(best)
