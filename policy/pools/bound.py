"""What no policy can beat at a site: the fluid program, where pools need only fit on average.

Its dual puts a rent on each pool. Any rents give a bound: the rent of every VMI, and what each
request would keep at its best pool after paying rent for its hold. Better rents only tighten it.
"""

import numpy as np

from policy.pools.layout import Layout
from policy.pools.sample import Kinds, Sample
from policy.tuning.forecast import HOUR_S
from policy.units import Floats

_SOFTNESS = (0.1, 0.02, 0.004, 0.001)
"""The best of the pools has corners, so it is rounded off by these shares of a request's worth."""
_MOST_PAIRS = 200_000
"""Of a request and a pool, in the search for rents. Every request counts in the bound itself."""


def fluid_worth(layout: Layout) -> float:
    """The most QoE in an hour, in money, with each lease counted once."""
    from scipy.optimize import Bounds, minimize
    from scipy.special import logsumexp

    sample, most = Sample(layout, at_fastest=True), max(_MOST_PAIRS // len(layout.pools), 64)
    kinds = sample.kinds
    if not sample.load:
        return 0.0

    def hourly_worths(kinds: Kinds) -> Floats:
        worths = sample.worths(kinds, layout.worth_scales).astype(np.float64)
        return worths * (layout.worth_scales[kinds.services] * HOUR_S / kinds.holds_s)[:, None]

    drawn = kinds if len(kinds.loads) <= most else sample.draw(np.random.default_rng(0), most)
    worths = hourly_worths(drawn)
    unit = float(np.average(worths.max(axis=1), weights=drawn.loads))
    # The last column is to go without, which is worth nothing and has no rent.
    worths = np.append(np.where(worths > 0, worths / unit, -np.inf), 0 * worths[:, :1], axis=1)

    def rounded_dual(rents: Floats, softness: Floats) -> tuple[float, Floats]:
        kept = (worths - np.append(rents, 0.0)) / softness
        best = logsumexp(kept, axis=1, keepdims=True)
        taken = drawn.loads @ np.exp(kept - best)[:, :-1]
        return layout.sizes @ rents + drawn.loads @ (best * softness)[:, 0], layout.sizes - taken

    rents = np.zeros(len(layout.pools))
    for share in _SOFTNESS:
        softness = share * worths.max(axis=1, keepdims=True)
        rents = minimize(
            rounded_dual, rents, (softness,), jac=True, bounds=Bounds(0), options={"maxiter": 60}
        ).x
    total = float(layout.sizes @ rents) * unit
    for some in np.array_split(np.arange(len(kinds.loads)), len(kinds.loads) // most + 1):
        kept = (hourly_worths(kinds.at(some)) - rents * unit).max(axis=1, initial=0.0)
        total += float(kinds.loads[some] @ kept)
    return total
