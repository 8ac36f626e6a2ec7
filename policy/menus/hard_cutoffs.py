"""Cutoffs for hard deadlines, where a VMI is worth nothing to a request more urgent than it."""

import math
from typing import NamedTuple

import numpy as np

from policy.bounds import missed_shares
from policy.market import Market
from policy.menus.free_vmis import FreeVmis, tiers_of
from policy.menus.soft_cutoffs import Rule
from policy.units import Floats, Indices

FAMILIES = ("fluid", "capped")
_JUST_ABOVE = 1 + 1e-9
"""Well past rounding, and far below any real difference of deadline."""


class Shape(NamedTuple):
    """One menu for hard deadlines. Every shape is truthful; they differ in what they earn."""

    family: str
    """Where the cutoffs start from: the "fluid" program, or the soft cutoffs, "capped"."""
    pace: float = 1.0
    """Scales the share of the demand that each free VMI is put within reach of."""
    lift: float = 1.0
    """A cutoff that is this share of the way to the next VMI's limit is raised just past it."""


class Coverage:
    """Which part of the demand each tier of a fleet is fast enough for."""

    def __init__(self, market: Market) -> None:
        demand, qualities = market.demand, market.qualities
        urgencies = demand.urgencies
        if demand.deadlines_ms:
            # Counted in milliseconds, as a grant is: rounding can make unequal qualities equal.
            served = len(urgencies) - np.searchsorted(demand.deadlines_ms[::-1], market.delays_ms)
            tops = np.where(served > 0, urgencies[served - 1], qualities)
            limits = np.append(urgencies, np.inf)[served]
            self.starts = tiers_of(qualities, walls=served)
        else:
            tops = qualities
            self.starts = tiers_of(qualities)
            # A lifted cutoff must suit the VMI before, however nearly equal the two are.
            before = np.append(np.inf, qualities)[(-qualities).searchsorted(-qualities)]
            limits = np.minimum(qualities * _JUST_ABOVE, before)
            limits[qualities >= urgencies[-1]] = np.inf
        slowest = np.append(self.starts[1:], len(qualities)) - 1
        self.sizes: Indices = slowest + 1 - self.starts
        self.tops: Floats = tops[slowest]
        """The highest cutoff that leaves each of the tier's VMIs someone to serve."""
        self.limits: Floats = limits
        """For each VMI, the least urgency that it cannot serve."""
        self.missed: Floats = missed_shares(market)[slowest]
        """The share of the requests that are too urgent for the tier."""
        self.floors: Floats = np.zeros(len(self.starts))
        """The best cutoff for a VMI that has one request to sell to, and nothing to wait for."""
        if market.objective == "revenue":
            best = [np.argmax(urgencies * (demand.shares - missed)) for missed in self.missed]
            self.floors = np.minimum(_never_rising(urgencies[best]), self.tops)


class HardRule:
    """Cutoffs that a VMI can serve.

    "fluid" solves the fluid program again in every state: from the fastest down, each free VMI is
    set aside the most urgent slice of demand that it can serve and that is not spoken for.
    "capped" lowers the soft cutoffs only as far as each VMI needs to find a buyer.

    A request that no slower VMI can serve has no other choice, and can be charged its whole
    cutoff. So both families may lift a cutoff just past the limit of the next free VMI.
    """

    def __init__(
        self,
        market: Market,
        coverage: Coverage,
        shape: Shape,
        free_vmis: FreeVmis,
        soft: Rule | None,
    ) -> None:
        self._demand = market.demand
        self._market = market
        self._coverage = coverage
        self._shape = shape
        self._free_vmis = free_vmis
        self._soft = soft
        self._some_serve_no_one = coverage.tops[-1] < market.demand.urgencies[0]
        self._triggers = np.where(coverage.limits < np.inf, shape.lift, 1.0) * coverage.limits
        self.floor = min(float(coverage.floors[-1]), market.gain.lowest_price)

    def prepare(self, moment: float) -> None:
        coverage, pace = self._coverage, self._shape.pace
        one_request, one_vmi = self._slices_of_demand(moment)
        if self._soft is None:
            self._slices_by_count = np.arange(coverage.sizes.max() + 1) * (pace * one_vmi)
        else:
            self._soft.prepare(moment)
            # The VMIs of a tier each need a request, but they share the margin for chance.
            needed = (2 * pace * one_vmi) * np.sqrt(coverage.sizes)
            needed += (min(pace, 1.0) * one_request) * (coverage.sizes - 1)
            caps = self._cutoffs_at(coverage.missed + needed)
            self._caps = _never_rising(np.minimum(np.maximum(caps, coverage.floors), coverage.tops))

    def cutoffs(self, tiers: Indices, heads: Indices) -> Floats:
        coverage = self._coverage
        if self._soft is None:
            cutoffs = self._fluid_cutoffs(tiers)
        else:
            cutoffs = np.minimum(self._soft.cutoffs(tiers, heads), self._caps[tiers])
        if self._shape.lift == 1:
            return cutoffs
        slower, faster_cutoffs = heads[1:], cutoffs[:-1]
        limits = coverage.limits[slower]
        lifted = self._triggers[slower] <= faster_cutoffs
        if self._demand.deadlines_ms:
            # Two VMIs may serve just the same classes, and then nothing sets them apart.
            lifted &= limits <= coverage.tops[tiers[:-1]]
        np.maximum(faster_cutoffs, limits, out=faster_cutoffs, where=lifted)
        return _never_rising(cutoffs)

    def _fluid_cutoffs(self, tiers: Indices) -> Floats:
        # As shares of the demand, from its top: uⱼ = max(uⱼ₋₁, missedⱼ) + freeⱼ·slice.
        slices = self._slices_by_count[self._free_vmis.counts[tiers]]
        depths = np.add.accumulate(slices)
        depths += np.maximum.accumulate(self._coverage.missed[tiers] - depths + slices)
        cutoffs = self._cutoffs_at(depths)
        np.maximum(cutoffs, self._coverage.floors[tiers], out=cutoffs)
        if self._some_serve_no_one:
            np.minimum(cutoffs, self._coverage.tops[tiers], out=cutoffs)
        return cutoffs

    def _cutoffs_at(self, depths: Floats) -> Floats:
        """The cutoffs that admit these shares of the demand."""
        cutoffs = self._demand.urgency_at(depths)
        if self._market.objective == "qoe":
            # With room for all the demand, there is room for a request that no one foresaw.
            cutoffs[depths > 1] = 0.0
        return cutoffs

    def _slices_of_demand(self, moment: float) -> tuple[float, float]:
        """The share of the demand that holds one request, and the share to set aside for one VMI.

        Over a window, a VMI needs little more than one of the requests still to come. Where leases
        end it needs several a mean hold, or it stands idle between them. The constants only centre
        the search: they are what it found on the reference fleet.
        """
        market = self._market
        if market.policy == "steady":
            in_window, load = 0.0, market.loads[int(moment)]
        else:
            in_window, load = 1 / max(moment, 1e-9), market.mean_load
        in_hold = 0.0 if market.mean_hold_s is None else 1 / max(load, 1e-9)
        several = 2 + 4 * math.sqrt(load / len(market.delays_ms))
        return in_window + in_hold, 1.25 * in_window + several * in_hold


def _never_rising(cutoffs: Floats) -> Floats:
    """Raise each to the highest of those after it, which a faster VMI can always serve."""
    return np.maximum.accumulate(cutoffs[::-1])[::-1]
