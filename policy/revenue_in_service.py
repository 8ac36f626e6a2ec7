"""How much of a fleet's revenue is left while some of its VMIs are out of service."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from policy.bounds import fluid_qoe
from policy.market import Market


def share_in_service(market: Market, in_service: Sequence[bool]) -> float:
    if len(in_service) != len(market.delays_ms):
        raise ValueError(f"the fleet has {len(market.delays_ms)} VMIs, not {len(in_service)}")
    if all(in_service) or not any(in_service):
        return float(all(in_service))
    arrivals = (
        market.mean_load or market.arrivals_left(0.0) if market.window_s else market.mean_load
    )
    left = replace(market, delays_ms=tuple(compress(market.delays_ms, in_service)))
    whole = fluid_qoe(market, arrivals)
    return min(fluid_qoe(left, arrivals) / whole, 1.0) if whole else 1.0
