"""All that a plan depends on: the configuration, the fleet and the demand, as they are now.

A reload, an announcement and a new estimate each change them. Whoever runs the allocator then
builds a plan for `wanted()`, and hands it over in a `Configure`. That is the one way to change one.
"""

from msgspec.structs import replace

from broker.allocator.fleet.fleet import Fleet
from broker.allocator.records import Snapshot
from broker.config.model import RegionConfig
from broker.config.services import with_worths
from broker.learning.learner import Learner


class PlanInputs:
    def __init__(self, written: RegionConfig, snapshot: Snapshot | None = None) -> None:
        snapshot = snapshot or Snapshot()
        self.written = written
        """The configuration as its file has it."""
        self.fleet = Fleet(written, snapshot.announcements)
        self.learner = Learner(written, snapshot.estimate.body if snapshot.estimate else None)
        self._worths = snapshot.setup.config.services if snapshot.setup else {}
        self.changes = 0
        """It rises whenever `wanted()` may have changed."""

    def follow(self, written: RegionConfig) -> None:
        self.written = written
        self.fleet.follow(written)
        self.learner.follow(written)
        self.changes += 1

    @property
    def worth_tuning(self) -> bool:
        """Not while the deadlines are made up, since the first requests will replace them."""
        told = self.written.demand
        return not told.learn or told.has_deadlines or self.learner.has_estimate

    def wanted(self) -> RegionConfig:
        config = with_worths(self.fleet.wanted(), self._worths)
        self._worths = config.services
        return replace(config, demand=self.learner.demand(config)) if config.vmis else config
