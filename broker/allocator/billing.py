"""The moments of a lease's life that bear on its charge. Each gives the lease to record."""

from msgspec.structs import replace

from broker.allocator import charges
from broker.allocator.records import Lease
from broker.allocator.state import State


def at_grant(state: State, lease: Lease) -> Lease:
    if (billing := state.config.billing) is None:
        return lease
    account = state.accounts.of(lease.gateway)
    return charges.with_terms(lease, billing, account, state.clock_offset_s)


def at_expiry_told(lease: Lease, expiry: float | None) -> Lease:
    """Billing stops at the last expiry that the holder was told."""
    if lease.period_s is None or expiry == lease.last_expires_at:
        return lease
    return replace(lease, last_expires_at=expiry)


def at_ready(state: State, lease: Lease) -> Lease:
    return replace(lease, ready_at=state.wall)


def at_health(state: State, lease: Lease, broken_since: float | None) -> Lease:
    """Its VMI is known not to have worked since then, or with None is not known to be broken."""
    return lease


def at_clock_step(state: State, lease: Lease) -> Lease:
    """The wall clock has just stepped."""
    return lease


def at_end(state: State, ended: Lease) -> Lease:
    if ended.period_s is None:
        return ended
    down_at, expired = state.nodes[ended.node].down_at, ended.end_reason == "expired"
    until = charges.billed_until(ended, state.wall, state.clock_offset_s, down_at, expired=expired)
    return replace(ended, billed_until=until)


def sure_amount(state: State, lease: Lease) -> float:
    """What a live lease has run up, as far as that is sure to be billed. Its minimum is not."""
    if lease.period_s is None:
        return 0.0 if lease.starting else lease.price
    node = state.nodes[lease.node]
    down_at = node.down_at
    if down_at is None and (timeout_s := node.timeout_s(state.config)) is not None:
        # The node may yet be found to have gone down when it was last heard.
        down_at = state.heard_at.get(lease.node, state.wall - timeout_s)
    until = charges.billed_until(lease, state.wall, state.clock_offset_s, down_at, expired=True)
    return charges.amount_until(lease, until)
