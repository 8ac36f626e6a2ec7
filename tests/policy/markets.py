"""Random markets and states, for the property tests."""

import numpy as np

from policy import Demand, Market
from policy.menus.hard_cutoffs import FAMILIES, Shape
from policy.menus.market_tables import Tables

DISTRIBUTIONS = (
    ("expon", {}),
    ("expon", {"scale": 0.1}),
    ("uniform", {"scale": 10}),
    ("uniform", {"loc": 0.5, "scale": 0.7}),
    ("lognorm", {"s": 0.8, "scale": 0.4}),
    ("pareto", {"b": 2.5, "scale": 0.3}),
    ("dweibull", {"c": 3, "loc": 1, "scale": 0.6}),
    ("norm", {"loc": 0.5}),
)


def random_market(rng, policy, deadlines, objective="revenue"):
    """Some have equal speeds, some a delay exactly on a class, and some more VMIs than tiers."""
    eta = float(rng.choice([1, 1, 1.5, 3]))
    vmis = int(rng.choice([1, 2, 5, 12, 40, 300]))
    delays_ms = np.sort(rng.lognormal(0, 0.8, vmis))
    if rng.random() < 0.4:
        delays_ms = np.ceil(delays_ms * 4) / 4
    if rng.random() < 0.4:
        demand = Demand.classes(rng.choice([0.25, 0.5, 1, 2, 5, 20], 4), rng.random(4), eta)
    elif rng.random() < 0.25:
        demand = Demand.curve(rng.lognormal(0.5, 1, 5), [0, *rng.random(4)], eta)
    else:
        name, keywords = DISTRIBUTIONS[rng.integers(len(DISTRIBUTIONS))]
        demand = Demand.distribution(name, **keywords)
    rates = vmis * rng.choice([0, 0.01, 0.5, 2, 30, 1_000], rng.integers(1, 4))
    return Market(
        delays_ms=delays_ms,
        demand=demand,
        rates_per_s=rates,
        policy=policy,
        deadlines=deadlines,
        eta=eta,
        price_scale=float(rng.choice([1, 250])),
        objective=objective,
        window_s=1.0,
        mean_hold_s=0.3 if policy == "steady" or rng.random() < 0.3 else None,
    )


def random_stocks(rng, market):
    """A maker of stocks. Under hard deadlines it uses any menu that a search might choose."""
    shape = None
    if market.deadlines == "hard":
        lift = float(rng.choice([0, 0.35, 0.7, 1]))
        shape = Shape(str(rng.choice(FAMILIES)), float(2.0 ** rng.integers(-4, 5)), lift)
    tables = Tables(market)
    return lambda: tables.stock(shape)


def random_state(rng, market, stock):
    """Lease some VMIs and withdraw others. Return which."""
    vmis = len(market.delays_ms)
    leased = np.flatnonzero(rng.random(vmis) < rng.random()).tolist()
    down = np.flatnonzero(rng.random(vmis) < rng.choice([0, 0.3])).tolist()
    for index in leased:
        stock.take(index)
    stock.set_in_service(down, False)
    return leased, down


def boundary_deadlines(rng, market, menu):
    """Deadlines from the demand, and on and beside the points where an answer changes."""
    edges = [row.max_deadline_ms for row in menu] + [market.delays_ms[row.index] for row in menu]
    edges = [edge for edge in edges if edge < np.inf]
    edges = np.concatenate((rng.permutation(edges)[:20], market.demand.deadlines_ms))
    drawn = market.demand.sample(rng, 20) ** -market.eta
    return np.concatenate((drawn, edges, edges * 1.0001, edges / 1.0001, [1e-6, 1e9])).tolist()
