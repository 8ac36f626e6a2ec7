"""What a region has earned in this process, and what its plan expected. Neither ever falls.

Each is kept by currency, with "" for none, since a lease keeps its own through a reload.
"""

from collections import defaultdict
from collections.abc import Iterable

from broker.allocator import billing, charges
from broker.allocator.inventory import Inventory
from broker.allocator.records import Lease, Progress
from broker.allocator.state import State
from broker.config.model import RegionConfig
from broker.planning.revenue_forecast import expected_revenue

_SHARE_EVERY_S = 1.0
_SHARE_S_A_VMI = 0.0005
"""Working the share out takes longer in a large fleet, so it is done less often there."""
LEASES_AT_ONCE = 100
"""To accrue so many holds the region up for about a quarter of a millisecond."""


def currency_of(config: RegionConfig) -> str:
    return config.billing.currency if config.billing else ""


class Revenue:
    def __init__(self) -> None:
        self.earned_in: defaultdict[str, float] = defaultdict(float)
        self.expected_in: defaultdict[str, float] = defaultdict(float)
        self.counted: dict[str, float] = {}
        """How much of each live lease is in `earned_in`, or in a past owner's."""
        self._refunds: dict[str, float] = {}
        """What was counted and then not charged. It comes off what is earned next."""
        self._round: list[str] = []
        self._share = 1.0
        self._share_of: list[bool] | None = None
        self._share_at = 0.0

    def take_over(self, leases: Iterable[Lease], counted: Progress) -> None:
        self.counted = {
            lease.lease_id: charges.amount_by(lease, counted.wall, counted.clock_offset_s)
            for lease in leases
        }

    def count_grant(self, lease: Lease) -> None:
        if lease.period_s is None and not lease.awaits_ready:
            self.counted[lease.lease_id] = lease.price
            self._add(lease.currency or "", lease.price)
        else:
            self.counted[lease.lease_id] = 0.0

    def count_end(self, lease: Lease) -> None:
        if rest := charges.final_amount(lease) - self.counted.pop(lease.lease_id, 0.0):
            self._add(lease.currency or "", rest)

    def accrue(self, state: State, lease_ids: Iterable[str] | None = None) -> None:
        """Add what live leases have run up, as far as it is sure to be billed."""
        live, counted = state.inventory.leases, self.counted
        for lease_id in counted if lease_ids is None else lease_ids:
            if lease_id in live and lease_id in counted:
                lease = live[lease_id]
                if (amount := billing.sure_amount(state, lease)) > counted[lease_id]:
                    self._add(lease.currency or "", amount - counted[lease_id])
                    counted[lease_id] = amount

    def accrue_some(self, state: State) -> None:
        """Each lease has its turn, so that a long one's revenue is spread over its time."""
        self._round = self._round or list(self.counted)
        self.accrue(state, self._round[-LEASES_AT_ONCE:])
        del self._round[-LEASES_AT_ONCE:]

    def expect(self, inventory: Inventory, since: float, until: float) -> None:
        """Add what the VMIs in service would earn between two times, at the planned demand."""
        plan, start, config = inventory.plan, inventory.window_start, inventory.config
        if plan is None or not any(in_service := inventory.in_service):
            return
        every_s = max(_SHARE_EVERY_S, _SHARE_S_A_VMI * len(in_service))
        if in_service is not self._share_of and abs(until - self._share_at) > every_s:
            self._share = plan.share_in_service(in_service)
            self._share_of, self._share_at = in_service, until
        expected = expected_revenue(config, plan, since - start, until - start) * self._share
        self.expected_in[currency_of(config)] += max(expected, 0.0)

    def _add(self, currency: str, amount: float) -> None:
        amount -= self._refunds.pop(currency, 0.0)
        if amount < 0:
            self._refunds[currency] = -amount
        else:
            self.earned_in[currency] += amount
