"""A small fleet as a Markov chain, which gives a policy's value and the best one's exactly.

It covers the steady policy with classes, hard deadlines and exponential holds. A state is the
number of free VMIs in each group of equal ones, and time is counted in mean holds.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lgmres

from policy import Market, Offer
from policy.market import Objective
from policy.selling import Seller
from policy.units import Floats, Indices

_MOST_IMPROVEMENTS = 50


class Audience(NamedTuple):
    """The requests from one zone for one service. The optimum may post each its own prices."""

    zone: str | None
    service: str | None
    delays_ms: Floats
    """By group, and infinite where there is no match."""
    qualities: Floats
    """By group, in money for a unit of urgency."""
    deadlines_ms: Floats
    """The classes, least urgent first."""
    urgencies: Floats
    loads: Floats

    @property
    def worths(self) -> Floats:
        """By class and group, and minus infinity where the VMI is too slow."""
        fits = self.delays_ms <= self.deadlines_ms[:, None]
        return np.where(fits, self.urgencies[:, None] * self.qualities, -np.inf)


class Choices(NamedTuple):
    """What a policy does in each state."""

    groups: Indices
    """By state and class, the group that is granted, or -1 for none."""
    income: Floats
    """By state, the revenue or QoE of a mean hold's requests."""


class Chain:
    def __init__(
        self, groups: Sequence[Sequence[int]], audiences: Sequence[Audience], objective: Objective
    ) -> None:
        """Each group is the indices of its VMIs."""
        self._groups, self._audiences, self._objective = groups, audiences, objective
        self._sizes = np.array([len(group) for group in groups])
        self._loads = np.concatenate([audience.loads for audience in audiences])
        self._free = np.indices((self._sizes + 1).tolist()).reshape(len(groups), -1).T
        self._strides = np.append(np.cumprod(self._sizes[:0:-1] + 1)[::-1], 1)
        self._states = np.arange(len(self._free))

    @staticmethod
    def of_market(market: Market) -> "Chain":
        delays_ms, firsts = np.unique(market.delays_ms, return_index=True)
        groups = np.split(np.arange(len(market.delays_ms)), firsts[1:])
        demand, qualities = market.demand, market.price_scale * market.qualities[firsts]
        loads = -np.diff(demand.shares, append=0.0) * market.mean_load
        classes = np.array(demand.deadlines_ms), demand.urgencies, loads
        everyone = Audience(None, None, delays_ms, qualities, *classes)
        return Chain([group.tolist() for group in groups], [everyone], market.objective)

    def optimum(self) -> float:
        """The most of the objective in a mean hold, in money, by policy iteration."""
        worth, best = np.zeros(len(self._states)), 0.0
        choose = _most_qoe if self._objective == "qoe" else _most_revenue
        for _ in range(_MOST_IMPROVEMENTS):
            costs = worth[:, None] - worth[self._states[:, None] - self._strides]
            costs[self._free == 0] = np.inf
            groups, incomes = zip(*(choose(each, costs) for each in self._audiences), strict=True)
            choices = Choices(np.hstack(groups), np.sum(incomes, axis=0))
            before, (best, worth) = best, self._solve(choices)
            if best <= before * (1 + 1e-6):
                return best
        raise ArithmeticError("policy iteration did not settle")

    def fastest_that_fits(self) -> float:
        """The QoE of giving each request the fastest free VMI that fits it."""
        costs = np.where(self._free == 0, np.inf, 0.0)
        groups, incomes = zip(*(_most_qoe(each, costs) for each in self._audiences), strict=True)
        return self._solve(Choices(np.hstack(groups), np.sum(incomes, axis=0)))[0]

    def value_of(self, stock: Seller, price_scale: float) -> float:
        """What a new stock gives in a mean hold, from its own offers in every state."""
        group_of = {index: at for at, group in enumerate(self._groups) for index in group}
        requests = [
            (deadline_ms, audience.zone, audience.service)
            for audience in self._audiences
            for deadline_ms in audience.deadlines_ms.tolist()
        ]
        groups = np.full((len(self._states), len(requests)), -1)
        amounts, now = np.zeros(groups.shape), self._sizes.tolist()
        for state, free in enumerate(self._free.tolist()):
            for group, had, has in zip(self._groups, now, free, strict=True):
                for index in group[has:had]:
                    stock.take(index)
                for index in group[had:has]:
                    stock.give_back(index)
            now = free
            for at, (deadline_ms, zone, service) in enumerate(requests):
                if isinstance(offer := stock.offer(deadline_ms, zone=zone, service=service), Offer):
                    groups[state, at] = group_of[offer.index]
                    qoe = offer.qoe * price_scale
                    amounts[state, at] = qoe if self._objective == "qoe" else offer.price
        return self._solve(Choices(groups, amounts @ self._loads))[0]

    def _solve(self, choices: Choices) -> tuple[float, Floats]:
        """A policy's mean income g, and each state's worth h, from g = income + Q·h."""
        states = self._states
        sold, classes = np.nonzero(choices.groups >= 0)
        leased, groups = np.nonzero(self._free < self._sizes)
        rates = np.append(self._loads[classes], (self._sizes - self._free)[leased, groups])
        sources = np.append(sold, leased)
        steps = np.append(-self._strides[choices.groups[sold, classes]], self._strides[groups])
        moves = sparse.csr_array((rates, (sources, sources + steps)), shape=(len(states),) * 2)
        leaving = moves.sum(axis=1) + 1.0

        # h is known only up to a constant, so choose the one that makes its last entry g.
        def equations(worth: Floats) -> Floats:
            sides: Floats = (worth[-1] + (leaving - 1.0) * worth - moves @ worth) / leaving
            return sides

        operator = LinearOperator(moves.shape, equations, dtype=np.float64)
        worth, failed = lgmres(operator, choices.income / leaving, rtol=1e-9)
        if failed:
            raise ArithmeticError("the chain's equations did not converge")
        return float(worth[-1]), worth


def _most_qoe(audience: Audience, costs: Floats) -> Choices:
    """Each class gets the VMI whose QoE is furthest above its cost, if any is above it."""
    worths = audience.worths
    gains = worths - costs[:, None, :]
    groups = np.where(gains.max(axis=2) > 0, gains.argmax(axis=2), -1)
    granted = np.where(groups >= 0, worths[np.arange(len(worths)), groups], 0.0)
    return Choices(groups, granted @ audience.loads)


def _most_revenue(audience: Audience, costs: Floats) -> Choices:
    best, income = np.full(len(costs), -np.inf), np.zeros(len(costs))
    groups = np.full((len(costs), len(audience.loads)), -1)
    for menu, revenue in _menus(audience, audience.worths):
        gains = np.full(len(costs), revenue)
        for group, load in zip(menu, audience.loads, strict=True):
            if group >= 0:
                gains -= load * costs[:, group]
        better = gains > best
        best[better], groups[better], income[better] = gains[better], menu, revenue
    return Choices(groups, income)


def _menus(
    audience: Audience,
    worths: Floats,
    menu: tuple[int, ...] = (),
    kept: float = 0.0,
    revenue: float = 0.0,
) -> Iterator[tuple[tuple[int, ...], float]]:
    """Every truthful way to go on from the least urgent classes, and its revenue in a mean hold.

    A class must keep as much of its QoE as it would by posing as the class below. One that
    could gain by that must be served, and by a VMI that is no slower.
    """
    at = len(menu)
    if at == len(worths):
        yield menu, revenue
        return
    below = menu[-1] if menu else -1
    if below >= 0 and worths[at, below] > 0:
        kept += worths[at, below] - worths[at - 1, below]
        groups = np.flatnonzero(worths[at] >= worths[at, below])
    else:
        kept, groups = 0.0, np.flatnonzero(worths[at] > 0)
        yield from _menus(audience, worths, (*menu, -1), 0.0, revenue)
    for group in groups.tolist():
        paid = audience.loads[at] * (worths[at, group] - kept)
        yield from _menus(audience, worths, (*menu, group), kept, revenue + paid)
