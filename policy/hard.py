"""Cutoffs for hard deadlines."""

import numpy as np

from policy.market import Market
from policy.rules import Rule
from policy.units import Floats, Indices


class CappedRule:
    def __init__(self, market: Market, soft: Rule) -> None:
        self._soft = soft
        self._demand = market.demand

    def prepare(self, moment: float) -> None:
        self._soft.prepare(moment)

    def cutoffs(self, tiers: Indices, qualities: Floats) -> Floats:
        caps = 0.85 * qualities
        if self._demand.deadlines_ms:
            classes = self._demand.urgencies
            caps = np.minimum(classes[classes[1:].searchsorted(qualities, "right")], qualities)
        return np.minimum(self._soft.cutoffs(tiers, qualities), caps)
