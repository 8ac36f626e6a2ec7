"""How urgent the requests are."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from policy.demand.distributions import RAREST, tabulate
from policy.demand.envelope import Envelope
from policy.errors import PolicyError
from policy.units import Floats, urgency_of

_CURVE_STEP = 0.02
"""Between a curve's candidate prices, about as fine as a distribution's table."""


class Demand:
    """The distribution of the urgency x = (1 / deadline_ms) ** (1 / eta).

    Make one with `Demand.distribution`, `Demand.classes` or `Demand.curve`.
    """

    def __init__(
        self,
        urgencies: Floats,
        shares: Floats,
        *,
        deadlines_ms: tuple[float, ...] = (),
        eta: float | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        self.urgencies = urgencies
        """The candidate prices for a unit of quality, rising."""
        self.shares = shares
        """P(x ≥ p) for each of them."""
        self.deadlines_ms = deadlines_ms
        """The classes, least urgent first; empty for a continuous distribution."""
        self.eta = eta
        self.notes = notes
        """What a user should know about how the demand was read."""
        self.envelope = Envelope(urgencies, shares, continuous=not deadlines_ms)
        self._rising_shares, self._falling_urgencies = shares[::-1].copy(), urgencies[::-1].copy()
        self._class_ends = self._rising_shares[:-1]
        self._shares_then_none = np.append(shares, 0.0)

    @staticmethod
    def distribution(name: str, /, **keywords: float) -> "Demand":
        """Any continuous distribution of scipy.stats, by its name and with its own keywords."""
        return _distribution(name, tuple(sorted(keywords.items())))

    @staticmethod
    def classes(
        deadlines_ms: Sequence[float], weights: Sequence[float], eta: float = 1.0
    ) -> "Demand":
        """A few fixed deadlines, each asked for in proportion to its weight."""
        if len(deadlines_ms) != len(weights):
            raise PolicyError(f"there are {len(deadlines_ms)} deadlines but {len(weights)} weights")
        if not all(0 < deadline < math.inf for deadline in deadlines_ms):
            raise PolicyError("every deadline must be a finite number above 0")
        if not all(0 <= weight < math.inf for weight in weights) or not any(weights):
            raise PolicyError("weights must be finite and not negative, and one must be above 0")
        check_eta(eta)
        merged: dict[float, float] = {}
        heaviest = max(weights)
        for deadline, weight in zip(deadlines_ms, weights, strict=True):
            if weight / heaviest > 1e-12:
                merged[float(deadline)] = merged.get(deadline, 0.0) + weight / heaviest
        ordered = tuple(sorted(merged, reverse=True))
        shares = np.cumsum([merged[deadline] for deadline in reversed(ordered)])[::-1]
        urgencies = np.array([urgency_of(deadline, eta) for deadline in ordered])
        return Demand(urgencies, shares / shares[0], deadlines_ms=ordered, eta=eta)

    @staticmethod
    def curve(
        deadlines_ms: Sequence[float], weights: Sequence[float], eta: float = 1.0
    ) -> "Demand":
        """Each weight is spread evenly over the urgencies from its deadline to the next shorter.

        The shortest deadline keeps its weight to itself.
        """
        steps = Demand.classes(deadlines_ms, weights, eta)
        knots = np.unique([urgency_of(deadline, eta) for deadline in deadlines_ms])
        # The table must fall strictly and end above 0, even across a stretch with no weight.
        shares = steps.share_from(knots) + np.linspace(len(knots), 1, len(knots)) * RAREST
        if len(knots) == 1:
            return steps
        finer = [
            np.geomspace(low, high, min(int(math.log(high / low) / _CURVE_STEP), 64) + 2)[:-1]
            for low, high in pairwise(knots)
        ]
        urgencies = np.concatenate([*finer, knots[-1:]])
        return Demand(urgencies, np.interp(urgencies, knots, shares / shares[0]), eta=eta)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """The urgencies of `count` requests."""
        return self.urgency_at(1.0 - rng.random(count))

    def share_from(self, urgencies: Floats) -> Floats:
        """P(x ≥ each urgency)."""
        if self.deadlines_ms:
            return self._shares_then_none[self.urgencies.searchsorted(urgencies)]
        return np.interp(urgencies, self.urgencies, self.shares, right=0.0)

    def urgency_at(self, shares: Floats) -> Floats:
        """The highest urgency that each given share of the requests reaches."""
        if self.deadlines_ms:
            return self._falling_urgencies[self._class_ends.searchsorted(shares)]
        return np.interp(shares, self._rising_shares, self._falling_urgencies)


def check_eta(eta: float) -> None:
    if not 1 <= eta < math.inf:
        raise PolicyError(f"eta must be a finite number of at least 1, not {eta:g}")


@lru_cache(maxsize=128)
def _distribution(name: str, keywords: tuple[tuple[str, float], ...]) -> Demand:
    urgencies, shares, positive = tabulate(name, dict(keywords))
    notes: tuple[str, ...] = ()
    if positive < 1:
        notes = (
            f"{name} puts {100 * (1 - positive):.3g}% of its mass at x <= 0, which is no deadline,"
            " so the demand is conditioned on x > 0",
        )
    return Demand(urgencies, shares, notes=notes)
