"""The moments of a lease's life that bear on its charge. Each gives the lease to record."""

from msgspec.structs import replace

from broker.allocator import charges
from broker.allocator.records import BilledSpan, Lease
from broker.allocator.state import State


def at_grant(state: State, lease: Lease) -> Lease:
    """It gets its clock, and the terms that it will keep whatever is configured later."""
    lease = _with_clock_at(state, lease, state.clock_doubts.booking_time(state.now, state.wall))
    if (billing := state.config.billing) is None:
        return lease
    place = state.account_patterns.first_match(lease.gateway) if billing.accounts else None
    lease = replace(
        lease,
        currency=billing.currency,
        account=None if place is None else billing.accounts[place][1],
        period_s=billing.per_s,
        minimum_s=billing.per_s and billing.minimum_s,
    )
    return at_expiry_told(state, lease, lease.first_expires_at)


def at_expiry_told(state: State, lease: Lease, expiry: float | None) -> Lease:
    if lease.period_s is None:
        return lease
    told = None if expiry is None else charges.on_its_clock(lease, expiry, state.clock_offset_s)
    return lease if told == lease.last_expires_at else replace(lease, last_expires_at=told)


def at_ready(state: State, lease: Lease) -> Lease:
    return replace(lease, ready_at=state.wall, billed_from=_now(state, lease))


def at_health(state: State, lease: Lease, broken_since: float | None) -> Lease:
    """Its VMI is known not to have worked since then, or with None is not known to be broken."""
    if lease.period_s is None or (broken_since is None) == (lease.broken_at is None):
        return lease
    if broken_since is not None:
        since = charges.on_its_clock(lease, broken_since, state.clock_offset_s)
        return replace(lease, broken_at=since)
    if lease.starting:
        return replace(lease, broken_at=None)
    from_us = charges.microseconds(charges.span_start(lease))
    until_us = charges.microseconds(_stop(state, lease))
    if until_us > from_us:
        state.events.append(BilledSpan(lease.region, lease.serial, from_us, until_us))
    earlier_us = lease.earlier_us + until_us - from_us
    return replace(lease, broken_at=None, billed_from=_now(state, lease), earlier_us=earlier_us)


def at_clock_step(state: State, lease: Lease) -> Lease:
    """A lease that was granted while the clock was far ahead comes back with it."""
    booking_time = state.clock_doubts.booking_time(state.now, state.wall)
    back_s = (lease.booked_at or lease.granted_at) - booking_time
    if back_s <= 0 or lease.lead_s is None or lease.earlier_us:
        return lease
    times = {name: getattr(lease, name) for name in ("billed_from", "broken_at", "last_expires_at")}
    moved = {name: time - back_s for name, time in times.items() if time is not None}
    return replace(lease, booked_at=booking_time, lead_s=lease.lead_s + back_s, **moved)


def at_end(state: State, ended: Lease) -> Lease:
    return replace(ended, billed_until=_stop(state, ended))


def sure_amount(state: State, lease: Lease) -> float:
    """What a live lease has run up, as far as that is sure to be billed. Its minimum is not."""
    wall = state.wall
    if (timeout_s := state.nodes[lease.node].timeout_s(state.config)) is not None:
        # The node may yet be found to have gone down when it was last heard.
        wall = min(state.heard_at.get(lease.node, wall - timeout_s), wall)
    return charges.amount_by(lease, wall, state.clock_offset_s)


def _with_clock_at(state: State, lease: Lease, time: float) -> Lease:
    if time == state.wall:
        return replace(lease, lead_s=state.clock_offset_s)
    return replace(lease, lead_s=state.now - time, booked_at=time)


def _now(state: State, lease: Lease) -> float:
    return charges.on_its_clock(lease, state.wall, state.clock_offset_s)


def _stop(state: State, lease: Lease) -> float:
    # A reload may have lifted the limit that its holder was last told of.
    may_expire = lease.due_s is not None
    return charges.span_stop(lease, state.wall, state.clock_offset_s, may_expire=may_expire)
