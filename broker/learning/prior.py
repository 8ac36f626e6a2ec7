"""The demand that a region plans for until it has an estimate."""

from msgspec.structs import replace

from broker.config.model import DemandConfig, RegionConfig, Vmi
from broker.config.vmis import MAX_DELAY_MS

_PATIENT_MS, _HOLD_S = 60_000.0, 60.0
_LEAST_FOR_ANYONE = 16
_CROWDED = 20
"""Requests in a mean hold for each VMI: so many that a VMI is kept for the most urgent."""


def prior_of(region: RegionConfig, vmis: tuple[Vmi, ...]) -> DemandConfig:
    """The region's guess, made complete.

    With no guess of the deadlines it expects very patient requests, and so sells to anyone. The
    first leases may last long, so the faster half of a fleet is kept for requests that need it.
    """
    guess = region.demand
    hold_s, load = guess.mean_hold_s or _HOLD_S, 1.0
    if not guess.has_deadlines:
        slowest_ms = vmis[-1].delay_ms if vmis else 0.0
        deadlines_ms = [min(max(_PATIENT_MS, 10 * slowest_ms), MAX_DELAY_MS)]
        kept = min(len(vmis) // 2, len(vmis) - _LEAST_FOR_ANYONE)
        if region.deadlines == "hard" and kept > 0 and vmis[0].delay_ms < vmis[kept].delay_ms:
            deadlines_ms.append(vmis[kept].delay_ms * (1 - 1e-9))
            load = _CROWDED * len(vmis)
        guess = replace(guess, deadlines_ms=tuple(deadlines_ms), weights=(1.0,) * len(deadlines_ms))
    return replace(guess, rates_per_s=guess.rates_per_s or (load / hold_s,), mean_hold_s=hold_s)
