"""How far a region's leases are known to have been held, by what its journal shows."""

from dataclasses import dataclass
from typing import Self

from broker.accounting.amounts import BilledLease
from broker.allocator import charges
from broker.allocator.records import Progress
from broker.journal.database import Database
from broker.journal.journal import Journal


@dataclass(frozen=True)
class HeldTime:
    progress: Progress
    down_at: dict[str, float]
    node_timeout_s: float

    @classmethod
    async def read(cls, database: Database, region: str, progress: Progress) -> Self:
        """Read it before the leases, so that it claims no more than is true of them."""
        down = await database.fetch(
            "SELECT node, down_at FROM fog_nodes WHERE region = ? AND down_at IS NOT NULL", region
        )
        setup = await Journal(database).latest_setup(region)
        return cls(progress, dict(down), (setup and setup.config.node_timeout_s) or 0.0)

    def stop(self, lease: BilledLease) -> float:
        """Where its time held ends; for a live lease, so far."""
        if lease.ended_at is None:
            return self._live_until(lease, 0.0)
        return lease.ended_at if lease.billed_until is None else lease.billed_until

    def sure_until(self, lease: BilledLease) -> float:
        """A live lease's node may yet be found to have been silent for `node_timeout`."""
        return self._live_until(lease, self.node_timeout_s)

    def _live_until(self, lease: BilledLease, doubt_s: float) -> float:
        wall, clock_offset_s = self.progress.wall, self.progress.clock_offset_s
        if lease.period_s is None:
            return wall
        down_at = self.down_at.get(lease.node, wall - doubt_s if doubt_s else None)
        return charges.billed_until(lease, wall, clock_offset_s, down_at, expired=True)
