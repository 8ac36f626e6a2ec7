"""Turns a scipy.stats distribution into a table of P(x ≥ p), fine enough to price from."""

import difflib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from policy.errors import PolicyError
from policy.units import ROUNDING, Floats

RAREST = 1e-13
"""The table ends where fewer than this share of the requests are more urgent."""
_LEAST_POSITIVE = 1e-9
"""Conditioning on a smaller share would leave too few exact digits."""
_STEP = 0.025
"""Between the table's points. The tests hold prices to 0.1% of the closed forms with it."""
_MAX_POINTS = 8_000
"""Refining stops here, so that a distribution with many jumps cannot go on for ever."""


def tabulate(name: str, keywords: Mapping[str, float]) -> tuple[Floats, Floats, float]:
    """Rising urgencies, the falling share of requests at or above each, and P(x > 0).

    The shares are conditioned on x > 0.
    """
    # Far out in a tail many distributions overflow, and say so. The table stops before that.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        frozen = _freeze(name, keywords)
        lowest, highest = map(float, frozen.support())
        if not lowest < highest:
            given = ", ".join(f"{key} = {value:g}" for key, value in keywords.items())
            raise PolicyError(f"{name} is not defined for {given}")
        try:
            positive = 1.0 if lowest >= 0 else float(frozen.sf(0.0))
            if not positive > _LEAST_POSITIVE:
                raise PolicyError(f"{name} gives almost no urgency above 0 with these keywords")

            def survival(prices: Floats) -> Floats:
                shares: Floats = frozen.sf(prices) / positive
                return np.nan_to_num(shares).clip(0.0, 1.0)

            prices, shares = _refine(survival, _span(survival, max(lowest, 0.0), highest))
        except (ArithmeticError, RuntimeError, TypeError) as error:
            raise PolicyError(f"scipy cannot evaluate {name} with these keywords") from error
    if math.isinf(highest) and _is_heavy(prices, shares):
        raise PolicyError(
            f"{name} has too heavy a tail with these keywords: p * P(x >= p) does not fall to 0,"
            " so a higher price always earns as much and there is no best price"
        )
    return prices, shares, positive


def _freeze(name: str, keywords: Mapping[str, float]) -> Any:
    from scipy import stats

    families = {
        key: value for key, value in vars(stats).items() if isinstance(value, stats.rv_continuous)
    }
    if name not in families:
        if isinstance(vars(stats).get(name), stats.rv_discrete):
            raise PolicyError(f"{name} is discrete: give deadlines_ms and weights in its place")
        spelt = name.lower()
        nearest = [known for known in families if len(known) > 3 and spelt.startswith(known)][-1:]
        nearest = nearest or difflib.get_close_matches(spelt, families, n=1, cutoff=0.5)
        hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
        raise PolicyError(f"{name!r} is not a continuous distribution of scipy.stats{hint}")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    known = [*shapes, "loc", "scale"]
    for key, value in keywords.items():
        if key not in known:
            nearest = difflib.get_close_matches(key, known, n=1)
            hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
            raise PolicyError(f"{name} takes {', '.join(known)}, and no {key!r}{hint}")
        if not isinstance(value, int | float) or math.isnan(value):
            raise PolicyError(f"{name}'s {key} must be a number, not {value!r}")
    if missing := [shape for shape in shapes if shape not in keywords]:
        raise PolicyError(f"{name} needs a value for {' and '.join(missing)}")
    if name == "vonmises":
        raise PolicyError("vonmises is a distribution of angles: use vonmises_line")
    return families[name](**keywords)


def _span(survival: Callable[[Floats], Floats], lowest: float, highest: float) -> Floats:
    """A coarse grid from the bottom of the demand to its top, found by doubling."""
    offsets = [1.0]
    while offsets[0] > 1e-60 and survival(np.array([lowest + offsets[0]]))[0] < 1 - 1e-4:
        offsets.insert(0, offsets[0] / 2)
    while offsets[-1] < 1e60 and survival(np.array([lowest + offsets[-1]]))[0] > RAREST:
        offsets.append(offsets[-1] * 2)
    grid = np.minimum(lowest + np.array([0.0, *offsets]), highest)
    return np.unique(grid[grid > 0])


def _refine(survival: Callable[[Floats], Floats], prices: Floats) -> tuple[Floats, Floats]:
    """Halve every step over which the price or the share still changes much."""
    shares = survival(prices)
    while len(prices) < _MAX_POINTS:
        shares = np.minimum.accumulate(shares)
        above, below = shares[:-1], shares[1:]
        drop, width = above - below, np.diff(prices) / prices[1:]
        # Far below the best price, only the drawing of samples reads the table.
        priced = prices[1:] > 1e-3 * prices[np.argmax(prices * shares)]
        coarse = (drop > _STEP * above) | (drop > _STEP / 8)
        coarse |= priced & (width > _STEP / 2) & (drop > 1e-4 * above)
        coarse &= (above > RAREST) & (width > ROUNDING * 10)
        if not coarse.any():
            break
        where = np.flatnonzero(coarse) + 1
        middles = (prices[where - 1] + prices[where]) / 2
        prices = np.insert(prices, where, middles)
        shares = np.insert(shares, where, survival(middles))
    shares = np.minimum.accumulate(shares)
    # Of the prices that the same requests would pay, only the highest is worth asking.
    useful = (shares > np.append(shares[1:], 0.0)) & (shares > RAREST / 2)
    if not useful.any():
        raise PolicyError("the distribution's urgencies are too close to 0 to price")
    return prices[useful], shares[useful]


def _is_heavy(prices: Floats, shares: Floats) -> bool:
    """Whether p·P(x ≥ p) has failed to fall over the table's last three orders of magnitude."""
    revenues = prices * shares
    earlier = np.flatnonzero(shares >= 1_000 * shares[-1])
    return bool(
        prices[-1] >= 1e59 or (len(earlier) and revenues[-1] > 0.95 * revenues[earlier[-1]])
    )
