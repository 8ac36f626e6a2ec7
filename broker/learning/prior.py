"""The demand that a region plans for until it has an estimate."""

from msgspec.structs import replace

from broker.config.model import DemandConfig, RegionConfig, SampledRequest, Vmi
from broker.config.vmi_limits import MAX_DELAY_MS
from fogwire.messages import DEFAULT_SERVICE

_PATIENT_MS = 60_000.0
"""Longer than the deadline of any application that would use a fog node."""
_HOLD_S = 60.0
"""Any will do, since only the load matters, and that is chosen apart."""
_LEAST_FOR_ANYONE = 16
"""Twice the requests that come before the first estimate, so that a small fleet declines none."""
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
        deadlines_ms = [_patient_ms(vmis[-1].delay_ms if vmis else 0.0)]
        kept = min(len(vmis) // 2, len(vmis) - _LEAST_FOR_ANYONE)
        if region.deadlines == "hard" and kept > 0 and vmis[0].delay_ms < vmis[kept].delay_ms:
            deadlines_ms.append(vmis[kept].delay_ms * (1 - 1e-9))
            load = _CROWDED * len(vmis)
        guess = replace(guess, deadlines_ms=tuple(deadlines_ms), weights=(1.0,) * len(deadlines_ms))
    return replace(guess, rates_per_s=guess.rates_per_s or (load / hold_s,), mean_hold_s=hold_s)


def prior_request(region: RegionConfig, service: str | None) -> SampledRequest:
    """For a service of which nothing is known: a few requests, so patient that anyone can buy."""
    name = service or DEFAULT_SERVICE
    slowest_ms = max(
        vmi.rtt_ms + (vmi.services_ms or {}).get(name, vmi.delay_ms) for vmi in region.vmis
    )
    # With no zone a request reaches every node.
    return SampledRequest(None, service, _patient_ms(slowest_ms), None, 1 / _HOLD_S, _HOLD_S)


def _patient_ms(slowest_ms: float) -> float:
    return min(max(_PATIENT_MS, 10 * slowest_ms), MAX_DELAY_MS)
