"""Everything that a policy is computed from: a fleet, its demand and the rules of sale."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Literal, TypeAlias

import numpy as np

from policy.demand.demand import Demand, check_eta
from policy.demand.envelope import Gain, Surplus
from policy.errors import PolicyError
from policy.units import Floats, urgency_of

Objective: TypeAlias = Literal["revenue", "qoe"]

MAX_ARRIVALS = 1e12
"""In a window or a mean hold. The demand's table does not reach requests rarer than that."""


@dataclass(frozen=True, kw_only=True)
class Market:
    """A region as the mathematics sees it. A VMI is known by its index in `delays_ms`."""

    delays_ms: tuple[float, ...]
    """Fastest first."""
    demand: Demand
    rates_per_s: tuple[float, ...]
    """One arrival rate for each equal slice of the window."""
    policy: Literal["window", "steady"] = "window"
    deadlines: Literal["hard", "soft"] = "hard"
    eta: float = 1.0
    price_scale: float = 1.0
    window_s: float | None = None
    mean_hold_s: float | None = None
    objective: Objective = "revenue"
    """What the policy maximises: what requests pay, or the quality of experience that they get."""
    floor: float = 0.0
    ceiling: float = math.inf
    """The policy chooses the VMI, and its price is then brought between these two."""

    def __post_init__(self) -> None:
        for name in ("delays_ms", "rates_per_s"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))
        self._check_numbers()
        self._check_policy()

    def _check_numbers(self) -> None:
        if not self.delays_ms or not all(0 < delay < math.inf for delay in self.delays_ms):
            raise PolicyError("a fleet needs at least one VMI, and every delay must be above 0")
        if any(first > second for first, second in pairwise(self.delays_ms)):
            raise PolicyError("delays_ms must be in order, fastest first")
        if not self.rates_per_s or not all(0 <= rate < math.inf for rate in self.rates_per_s):
            raise PolicyError("a market needs at least one rate, and none may be negative")
        for name in ("price_scale", "window_s", "mean_hold_s"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise PolicyError(f"{name} must be a finite number above 0, not {value:g}")
        if not 0 <= self.floor <= self.ceiling or self.floor == math.inf:
            raise PolicyError("the floor must be finite, and from 0 up to the ceiling")
        check_eta(self.eta)
        if self.demand.eta not in (None, self.eta):
            raise PolicyError(f"eta is {self.eta:g}, but the classes have {self.demand.eta:g}")

    def _check_policy(self) -> None:
        if self.policy not in ("window", "steady"):
            raise PolicyError(f'policy must be "window" or "steady", not {self.policy!r}')
        if self.deadlines not in ("hard", "soft"):
            raise PolicyError(f'deadlines must be "hard" or "soft", not {self.deadlines!r}')
        if self.objective not in ("revenue", "qoe"):
            raise PolicyError(f'objective must be "revenue" or "qoe", not {self.objective!r}')
        if self.window_s is None and (self.policy == "window" or len(self.rates_per_s) > 1):
            raise PolicyError("the window policy needs a window, and so does a list of rates")
        if self.mean_hold_s is None and self.policy == "steady":
            raise PolicyError("the steady policy needs a mean hold")
        arrivals = self.arrivals_left(0.0) if self.policy == "window" else max(self.loads)
        if arrivals > MAX_ARRIVALS:
            span = "window" if self.policy == "window" else "mean hold"
            raise PolicyError(
                f"{arrivals:.3g} requests in a {span} is past the limit of {MAX_ARRIVALS:g}"
            )

    def in_money(self, price: float) -> float:
        """What a request pays for a price in units of QoE."""
        money = self.price_scale * price
        return self.floor if money < self.floor else min(money, self.ceiling)

    @cached_property
    def delay_array_ms(self) -> Floats:
        return np.array(self.delays_ms)

    @cached_property
    def qualities(self) -> Floats:
        """q of each VMI, falling."""
        return np.array([urgency_of(delay, self.eta) for delay in self.delays_ms])

    @cached_property
    def surplus(self) -> Surplus:
        demand = self.demand
        return Surplus(demand.urgencies, demand.shares, continuous=not demand.deadlines_ms)

    @property
    def gain(self) -> Gain:
        """All that the tables need to know of the demand and the objective."""
        return self.surplus if self.objective == "qoe" else self.demand.envelope

    @cached_property
    def loads(self) -> tuple[float, ...]:
        """The arrivals in a mean hold, for each slice."""
        return tuple(rate * (self.mean_hold_s or 0.0) for rate in self.rates_per_s)

    @cached_property
    def mean_load(self) -> float:
        return sum(self.loads) / len(self.loads)

    @cached_property
    def slice_s(self) -> float:
        return (self.window_s or math.inf) / len(self.rates_per_s)

    @cached_property
    def _arrivals_after(self) -> list[float]:
        later = accumulate(rate * self.slice_s for rate in self.rates_per_s[:0:-1])
        return [*reversed(list(later)), 0.0]

    def slice_at(self, elapsed_s: float) -> int:
        """Which of the rates holds this far into a window."""
        last = len(self.rates_per_s) - 1
        return last and min(max(int(elapsed_s / self.slice_s), 0), last)

    def arrivals_left(self, elapsed_s: float) -> float:
        """s: the rate, integrated from this far into a window to its end."""
        at = self.slice_at(elapsed_s)
        left_s = min(max((at + 1) * self.slice_s - elapsed_s, 0.0), self.slice_s)
        return self.rates_per_s[at] * left_s + self._arrivals_after[at]
