"""The best that any truthful policy can do with a small fleet, and how near the plans come to it.

It covers the steady policy with classes, hard deadlines and exponential holds. A state is the
number of free VMIs of each speed, and nothing is simulated: both figures solve a Markov chain.

Run it as `python -m benchmarks.policy.optimum [FLEETS]`. It takes a few minutes, and exits with 1
if a plan falls short of the target.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lgmres

from benchmarks.policy.markets import market_at
from broker.config.market import market_of
from broker.config.reader import pick_region, read_config
from loadgen.scenarios import example_path
from policy import Demand, Market, Offer, Plan
from policy.market import Objective
from policy.units import Floats, Indices

TARGET = 0.97
FACTORY_LOADS = (4, 12, 36, 150)
_MOST_IMPROVEMENTS = 50


class Choices(NamedTuple):
    """What a policy does in each state."""

    speeds: Indices
    """By state and class, the speed that is granted, or -1 for none."""
    income: Floats
    """By state, the mean revenue or QoE of a request."""


class Chain:
    """The states of one market. Time is counted in mean holds."""

    def __init__(self, market: Market) -> None:
        self._market = market
        delays_ms, self._firsts, self._sizes = np.unique(
            market.delays_ms, return_index=True, return_counts=True
        )
        self._qualities = market.qualities[self._firsts]
        self._urgencies = market.demand.urgencies
        self._weights = -np.diff(market.demand.shares, append=0.0)
        self._fast_enough = delays_ms <= np.array(market.demand.deadlines_ms)[:, None]
        self._free = np.indices((self._sizes + 1).tolist()).reshape(len(delays_ms), -1).T
        self._strides = np.append(np.cumprod(self._sizes[:0:-1] + 1)[::-1], 1)
        self._states = np.arange(len(self._free))

    def optimum(self) -> float:
        """The most of the market's objective in a mean hold, by policy iteration."""
        worth, best = np.zeros(len(self._states)), 0.0
        for _ in range(_MOST_IMPROVEMENTS):
            costs = worth[:, None] - worth[self._states[:, None] - self._strides]
            costs[self._free == 0] = np.inf
            choose = self._most_qoe if self._market.objective == "qoe" else self._most_revenue
            before, (best, worth) = best, self._solve(choose(costs))
            if best <= before * (1 + 1e-6):
                return best
        raise ArithmeticError("policy iteration did not settle")

    def value_of(self, plan: Plan) -> float:
        """What a plan gives in a mean hold, from its own offers in every state."""
        market, stock = self._market, plan.stock()
        speed_of = np.repeat(np.arange(len(self._sizes)), self._sizes)
        speeds = np.full((len(self._states), len(self._weights)), -1)
        amounts, now = np.zeros(speeds.shape), self._sizes.tolist()
        for state, free in enumerate(self._free.tolist()):
            for speed, first in enumerate(self._firsts.tolist()):
                for index in range(first + free[speed], first + now[speed]):
                    stock.take(index)
                for index in range(first + now[speed], first + free[speed]):
                    stock.give_back(index)
            now = free
            for at, deadline_ms in enumerate(market.demand.deadlines_ms):
                if isinstance(offer := stock.offer(deadline_ms), Offer):
                    speeds[state, at] = speed_of[offer.index]
                    paid = offer.price / market.price_scale
                    amounts[state, at] = offer.qoe if market.objective == "qoe" else paid
        return self._solve(Choices(speeds, amounts @ self._weights))[0]

    def _most_qoe(self, costs: Floats) -> Choices:
        """Each class gets the VMI whose QoE is furthest above its cost, if any is above it."""
        qoe = self._urgencies[:, None] * self._qualities
        gains = np.where(self._fast_enough, qoe, -np.inf) - costs[:, None, :]
        speeds = np.where(gains.max(axis=2) > 0, gains.argmax(axis=2), -1)
        granted = np.where(speeds >= 0, self._qualities[speeds] * self._urgencies, 0.0)
        return Choices(speeds, granted @ self._weights)

    def _most_revenue(self, costs: Floats) -> Choices:
        best = np.full(len(costs), -np.inf)
        speeds = np.full((len(costs), len(self._weights)), -1)
        income = np.zeros(len(costs))
        for menu, revenue in self._menus():
            gains = np.full(len(costs), revenue)
            for speed, classes in groupby(enumerate(menu), key=lambda each: each[1]):
                if speed >= 0:
                    gains -= sum(self._weights[at] for at, _ in classes) * costs[:, speed]
            better = gains > best
            best[better], speeds[better], income[better] = gains[better], menu, revenue
        return Choices(speeds, income)

    def _menus(
        self, menu: tuple[int, ...] = (), kept: float = 0.0, revenue: float = 0.0
    ) -> Iterator[tuple[tuple[int, ...], float]]:
        """Every truthful way to go on from the least urgent classes, and its revenue a request.

        A class must keep as much of its QoE as it would by posing as the class below. One that
        could gain by that must be served, and by a VMI that is no slower.
        """
        at = len(menu)
        if at == len(self._weights):
            yield menu, revenue
            return
        below = menu[-1] if menu else -1
        if below >= 0 and self._fast_enough[at, below]:
            kept += self._qualities[below] * (self._urgencies[at] - self._urgencies[at - 1])
            speeds = np.arange(below + 1)
        else:
            kept, speeds = 0.0, np.flatnonzero(self._fast_enough[at])
            yield from self._menus((*menu, -1), 0.0, revenue)
        for speed in speeds.tolist():
            price = self._qualities[speed] * self._urgencies[at] - kept
            yield from self._menus((*menu, speed), kept, revenue + self._weights[at] * price)

    def _solve(self, choices: Choices) -> tuple[float, Floats]:
        """A policy's mean income g, and each state's worth h, from g = income + Q·h."""
        load, states = self._market.mean_load, self._states
        sold, classes = np.nonzero(choices.speeds >= 0)
        leased, speeds = np.nonzero(self._free < self._sizes)
        rates = np.append(load * self._weights[classes], (self._sizes - self._free)[leased, speeds])
        sources = np.append(sold, leased)
        steps = np.append(-self._strides[choices.speeds[sold, classes]], self._strides[speeds])
        moves = sparse.csr_array((rates, (sources, sources + steps)), shape=(len(states),) * 2)
        leaving = moves.sum(axis=1) + 1.0

        # h is known only up to a constant, so choose the one that makes its last entry g.
        def equations(worth: Floats) -> Floats:
            sides: Floats = (worth[-1] + (leaving - 1.0) * worth - moves @ worth) / leaving
            return sides

        operator = LinearOperator(moves.shape, equations, dtype=np.float64)
        worth, failed = lgmres(operator, load * choices.income / leaving, rtol=1e-9)
        if failed:
            raise ArithmeticError("the chain's equations did not converge")
        return float(worth[-1]), worth


def factory_at(load: float, objective: Objective) -> Market:
    market = market_of(pick_region(read_config(example_path("factory")), None))
    return replace(market, rates_per_s=(load,), mean_hold_s=1.0, objective=objective)


def small_market(seed: int, objective: Objective) -> Market:
    """Up to 15 VMIs of two to five speeds, and two to five classes that the fastest can serve."""
    rng = np.random.default_rng([seed, 3])
    speeds_ms = np.sort(rng.lognormal(0.5, 0.9, rng.integers(2, 6)))
    delays_ms = np.repeat(speeds_ms, rng.integers(1, 4, len(speeds_ms)))
    count = int(rng.integers(2, 6))
    deadlines_ms = speeds_ms[0] * np.exp(rng.uniform(0, 3.5, count))
    demand = Demand.classes(deadlines_ms.tolist(), rng.dirichlet([2] * count).tolist())
    load = len(delays_ms) * float(np.exp(rng.uniform(np.log(0.2), np.log(10))))
    return market_at("steady", load, delays_ms=delays_ms, demand=demand, objective=objective)


def main(fleets: int = 20) -> int:
    all_met = True
    print(f"Shares of the exact optimum. The target for a tuned plan's QoE is {TARGET:.0%}.")
    objectives: tuple[Objective, ...] = ("qoe", "revenue")
    for objective in objectives:
        cases = {f"factory at {load}": [factory_at(load, objective)] for load in FACTORY_LOADS}
        cases[f"{fleets} random fleets"] = [small_market(n, objective) for n in range(fleets)]
        for name, markets in cases.items():
            tuned, quick = np.transpose([_shares(market) for market in markets])
            met = objective != "qoe" or tuned.min() >= TARGET
            all_met &= met
            print(
                f"{objective}, {name}: tuned {tuned.mean():.1%} (least {tuned.min():.1%}), "
                f"quick {quick.mean():.1%} (least {quick.min():.1%}){' MISSED' * (not met)}",
                flush=True,
            )
    return int(not all_met)


def _shares(market: Market) -> list[float]:
    chain = Chain(market)
    optimum = chain.optimum()
    return [chain.value_of(plan) / optimum for plan in (Plan(market), Plan.quick(market))]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:2])))
