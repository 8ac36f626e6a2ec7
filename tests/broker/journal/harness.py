"""A harness whose events go into a journal, for tests."""

from broker.allocator.allocator import Allocator
from broker.journal.batch import Batch
from broker.journal.journal import Journal
from fogwire.messages import Cancel, Down, Draining, Release, Renew
from tests.broker.allocator.harness import IDLE_MS, START, Harness, configure


class RecordedHarness(Harness):
    @classmethod
    async def claim(cls, database, now=START, **settings):
        self = cls(**settings)
        self.now, self.journal = now, Journal(database)
        self.region = configure(**settings).config.name
        await database.share_out([self.region])
        self.claimed = await self.journal.claim(self.region)
        self.allocator = Allocator(configure(**settings), now, self.claimed.snapshot)
        self.number = self.claimed.outbox[-1].number if self.claimed.outbox else 0
        return self

    def next_write(self, positions=None, confirmed=None):
        self.number += 1
        self.batch, self.events = Batch(self.number, self.events), []
        progress = self.allocator.progress()
        return self.batch.as_write(
            self.region, self.claimed.epoch, progress, positions or {}, confirmed or {}
        )

    async def commit(self, **more):
        await self.journal.commit(self.next_write(**more))


def trade(harness):
    """Leave something of every kind behind. Return the one lease that lives."""
    released = harness.allocate(request_id="released", max_price=1e6)
    harness.wait(1)
    live = harness.allocate(request_id="live\0\uffff\\u0000", gateway="=gw é", task={"k": "\0"})
    harness.allocate(request_id="cancelled")
    harness.ask(Cancel(request_id="cancelled"))
    harness.ask(Cancel(request_id="never asked"))
    harness.allocate(IDLE_MS, request_id="declined")
    harness.wait(2)
    harness.ask(Release(lease_id=released.lease_id))
    harness.ask(Renew(lease_id=live.lease_id), "=gw é")
    harness.node_says("far", Down())
    harness.node_says("near", Draining())
    harness.allocate(request_id="no capacity")
    return live
