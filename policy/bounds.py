"""What no policy can beat. A bound on QoE is a bound on revenue, since no one pays more."""

import numpy as np

from policy.market import Market
from policy.units import Floats

_SAMPLED_PAIRS = 400_000
"""Of a VMI and its request. So many leave the mean within a fraction of a percent."""


def missed_shares(market: Market) -> Floats:
    """For each VMI, the share of the requests that it may not be given."""
    demand = market.demand
    if market.deadlines == "soft":
        return np.zeros(len(market.delays_ms))
    if not demand.deadlines_ms:
        return demand.share_from(market.qualities)
    too_tight = np.searchsorted(demand.deadlines_ms[::-1], market.delays_ms)
    shares: Floats = np.append(0.0, demand.shares[::-1])[too_tight]
    return shares


def fluid_qoe(market: Market, arrivals: float) -> float:
    """The fluid linear program: the most QoE if each VMI serves one of `arrivals` requests.

    QoE is a product, and a faster VMI can serve whatever a slower one can. So the optimum gives
    each VMI in turn, fastest first, the most urgent demand left that it can serve.
    """
    if arrivals <= 0:
        return 0.0
    ends = _pair_off(missed_shares(market), np.full(len(market.delays_ms), 1 / arrivals))
    served = market.surplus.urgency_above(ends) - market.surplus.urgency_above(ends - 1 / arrivals)
    return arrivals * float(market.qualities @ served)


def hindsight_qoe(market: Market, arrivals: float) -> float:
    """The mean QoE of the best pairing of a whole window's requests: a seeded estimate."""
    if arrivals <= 0:
        return 0.0
    vmis = len(market.delays_ms)
    # Ranked by urgency, Poisson requests are a Poisson process along the share of the demand.
    gaps = np.random.default_rng(0).exponential(1 / arrivals, (_SAMPLED_PAIRS // vmis + 1, vmis))
    shares = _pair_off(missed_shares(market), gaps)
    urgencies = market.demand.urgency_at(shares) * (shares <= 1)
    return float(np.mean(urgencies @ market.qualities))


def _pair_off(missed: Floats, gaps: Floats) -> Floats:
    """uⱼ = max(uⱼ₋₁, missedⱼ) + gapⱼ: how far down the demand each VMI's request lies."""
    ends = np.cumsum(gaps, axis=-1)
    shares: Floats = ends + np.maximum.accumulate(missed - ends + gaps, axis=-1)
    return shares
