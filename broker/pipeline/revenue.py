"""What a region has earned in this process, and what its plan expected. Neither ever falls."""

from broker.allocator import charges
from broker.allocator.billing import sure_amount
from broker.allocator.inventory import Inventory
from broker.allocator.records import Lease, Progress
from broker.allocator.state import State

_SHARE_EVERY_S = 1.0
_SHARE_S_A_VMI = 0.0005
"""Working the share out takes longer in a large fleet, so it is done less often there."""


class Revenue:
    def __init__(self) -> None:
        self.earned = self.expected = 0.0
        self._counted: dict[str, float] = {}
        """How much of each live lease is in `earned`, or in a past owner's."""
        self._share = 1.0
        self._share_of: list[bool] | None = None
        self._share_at = 0.0

    def take_over(self, leases: list[Lease], recorded: Progress) -> None:
        then = recorded.wall, recorded.clock_offset_s
        self._counted = {each.lease_id: charges.amount_by(each, *then) for each in leases}

    def count_grant(self, lease: Lease) -> None:
        self._counted[lease.lease_id] = 0.0

    def count_end(self, lease: Lease) -> None:
        counted = self._counted.pop(lease.lease_id, 0.0)
        self.earned += max(charges.final_amount(lease) - counted, 0.0)

    def accrue(self, state: State) -> None:
        """Add what live leases have run up, as far as it is sure to be billed."""
        for lease_id, counted in self._counted.items():
            lease = state.inventory.leases.get(lease_id)
            if lease is not None and (amount := sure_amount(state, lease)) > counted:
                self.earned += amount - counted
                self._counted[lease_id] = amount

    def expect(self, inventory: Inventory, since: float, until: float) -> None:
        """Add what the VMIs in service would earn between two times, at the planned demand."""
        plan, start, billing = inventory.plan, inventory.window_start, inventory.config.billing
        if plan is None or not any(in_service := inventory.in_service):
            return
        every_s = max(_SHARE_EVERY_S, _SHARE_S_A_VMI * len(in_service))
        if in_service is not self._share_of and abs(until - self._share_at) > every_s:
            self._share = plan.share_in_service(in_service)
            self._share_of, self._share_at = in_service, until
        expected = plan.expected_revenue_between(since - start, until - start) * self._share
        if billing and billing.per_s:
            expected *= (plan.market.mean_hold_s or 0.0) / billing.per_s
        self.expected += max(expected, 0.0)
