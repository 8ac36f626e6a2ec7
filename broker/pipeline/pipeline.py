"""One region's pipeline, from its claim until it stops or another replica takes the region.

Each step takes a batch through the whole pipeline: decode, decide, record, publish, acknowledge.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from broker.allocator.allocator import Allocator, random_lease_id
from broker.allocator.commands import Configure, Expire, Pause, Reload, Resync, Review, Skew
from broker.allocator.conditions import Conditions
from broker.allocator.events import Ignored
from broker.config.model import RegionConfig
from broker.journal.batch import Batch, unpack
from broker.journal.database import JournalUnavailableError
from broker.journal.journal import Claim, Journal
from broker.journal.retention import delete_old_leases
from broker.pipeline.clock import Clock
from broker.pipeline.connection import STALL_S, Connection, Connector
from broker.pipeline.inbox import Arrived, CaughtUp, Inbox, Item, Opened
from broker.pipeline.intake import Intake
from broker.pipeline.replanner import Replanner, first_plan
from broker.pipeline.totals import Totals
from broker.planning.planner import Planner
from fogwire.errors import LinkError
from fogwire.link import Terms
from fogwire.topics import ANY, TRANSPORTS, Address, Transport
from policy import Plan

_IDLE_S = 0.4
_HEARTBEAT_S = 1.0
"""While there are leases or timers, the time is recorded this often, so that a successor knows
when they stopped, and a bill how far they were held."""
_IDLE_HEARTBEAT_S = 5.0
_NODES_PATIENCE_S = 3.0
"""Requests on another transport wait so long for the nodes' transport, and are then shed."""
_RETRY_S = 0.25
_PRUNE_EVERY_S = 30.0
_FAREWELL_S = 0.5


@dataclass(frozen=True)
class Shared:
    """What the regions of one process share."""

    journal: Journal
    connectors: Mapping[Transport, Connector]
    new_clock: Callable[[], Clock] = Clock
    new_lease_id: Callable[[], str] = random_lease_id
    planner: Planner = field(default_factory=Planner)

    def configure(self, config: RegionConfig, plan: Plan | None) -> Configure:
        default: Transport = "mqtt" if "mqtt" in self.connectors else "kafka"
        return Configure(config, plan, config.node_transport or default)


class Pipeline:
    @classmethod
    async def resume(
        cls, shared: Shared, written: RegionConfig, claim: Claim, totals: Totals, log: Any
    ) -> "Pipeline":
        """Take the region up as it was left, with a plan for its conditions."""
        conditions = Conditions(written, claim.snapshot)
        config = conditions.wanted()
        plan = await first_plan(shared.planner, config, claim.snapshot.setup)
        return cls(shared, shared.configure(config, plan), conditions, claim, totals, log)

    def __init__(
        self,
        shared: Shared,
        configure: Configure,
        conditions: Conditions,
        claim: Claim,
        totals: Totals,
        log: Any,
    ) -> None:
        self.region = configure.config.name
        self.epoch = claim.epoch
        self.inbox = Inbox()
        self.recording = True
        self._journal = shared.journal
        self._connectors = shared.connectors
        self._totals = totals
        self._clock = shared.new_clock()
        self._clock.take_up(claim.snapshot.progress)
        self._log = log
        self.connections = {
            transport: Connection(
                connector,
                partial(self._terms, transport),
                self.inbox,
                self._clock,
                log.bind(transport=transport),
            )
            for transport, connector in shared.connectors.items()
        }
        self._stepped_at = self._clock.now()
        self._recorded = claim.snapshot.progress
        self.allocator = Allocator(
            configure,
            self._stepped_at,
            claim.snapshot,
            shared.new_lease_id,
            conditions=conditions,
            lead_s=self._clock.lead_s,
        )
        totals.revenue.take_over(claim.snapshot.leases, self._recorded.wall)
        self.replanner = Replanner(
            shared.planner, conditions, lambda *new: self.inbox.put(shared.configure(*new)), log
        )
        self._nodes_reached_at = self._stepped_at
        self._misfit: str | None = None
        self._positions = claim.positions
        self._emptied: dict[Transport, int] = {}
        self._stopping = False
        self._number = claim.outbox[-1].number if claim.outbox else 0
        for row in claim.outbox:
            if row.transport in self.connections:
                self.connections[row.transport].outbox.post(row.number, unpack(row))

    def troubles(self) -> dict[Transport, str]:
        """Why each transport that is not ready cannot hear or answer."""
        return {
            transport: connection.trouble or "it is connecting"
            for transport, connection in self.connections.items()
            if not connection.ready
        }

    def session(self, transport: Transport) -> str:
        """The MQTT client id or Kafka group id: the same for each owner, and no other journal's."""
        journal_id = self._journal.database.journal_id
        if transport == "kafka":
            return f"fogbroker.{self.region}.{journal_id}"
        return self._connectors[transport].mqtt_session(journal_id, self.region)

    def stop(self) -> None:
        """Finish the batch in hand and say goodbye. What still waits is left to a successor."""
        self._stopping = True
        self.inbox.stir()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(connection.run()) for connection in self.connections.values()
            ]
            tasks.append(group.create_task(self._prune()))
            state = self.allocator.state
            tasks.append(group.create_task(self.replanner.run(state.config, state.inventory.plan)))
            while not self._stopping:
                if self._must_wait():
                    await asyncio.sleep(0.02)
                    continue
                await self._step(self.inbox.take())
                # Let the answers leave before the next batch is decided.
                await asyncio.sleep(0)
                await self.inbox.wait(self._idle_s())
            await self._say_farewell()
            for task in tasks:
                task.cancel()

    def _must_wait(self) -> bool:
        if any(connection.outbox.full for connection in self.connections.values()):
            return True
        if len(self.connections) == 1 or not self._nodes_trouble():
            self._nodes_reached_at = self._stepped_at
            return False
        return bool(self.inbox.waiting) and (
            self._clock.now() < self._nodes_reached_at + _NODES_PATIENCE_S
        )

    def _nodes_trouble(self) -> bool:
        return self.connections[self.allocator.state.node_transport].trouble is not None

    def _may_sell(self, transport: Transport) -> bool:
        """Not if the grant would reach no gateway or no node. A link that is lost comes back."""
        if self.connections[transport].trouble_kind in ("cannot_hear", "cannot_answer"):
            return False
        return transport == self.allocator.state.node_transport or not self._nodes_trouble()

    def _idle_s(self) -> float:
        due = min(map(self.allocator.next_due, TRANSPORTS))
        return min(max(due - self._stepped_at, 0.02), _IDLE_S)

    async def _step(self, items: list[Item]) -> None:
        now = self._clock.now()
        intake = Intake(self.allocator, now)
        self._pass_time(intake, now)
        items = self._take_in(intake, items)
        self._watch_timers(intake, now)
        self._review(intake)
        batch = Batch(self._number + 1, intake.events)
        # A heartbeat that changes nothing needs no commit, and is harmless if it is read again.
        opened = any(isinstance(item, Opened) for item in items)
        changed = any(type(event) is not Ignored for event in intake.events)
        if opened or changed or self._heartbeat_is_due(now):
            await self._record(batch)
        for transport, letters in batch.letters.items():
            self.connections[transport].outbox.post(batch.number, letters)
        for item in items:
            if isinstance(item, Arrived):
                item.link.acknowledge(item.deliveries)
                self._totals.commands += len(item.deliveries)
            elif isinstance(item, Opened):
                self.connections[item.link.transport].ready_link = item.link
        published_at = self._clock.monotonic()
        for moment in intake.received_at:
            self._totals.latency.observe(published_at - moment)
        self._totals.count(intake.events)

    def _pass_time(self, intake: Intake, now: float) -> None:
        since, self._stepped_at = self._stepped_at, now
        for transport, connection in self.connections.items():
            if seconds := connection.outage_s(now, since if now - since > STALL_S else None):
                intake.follow(Pause(transport, seconds))
        state, lead_s = self.allocator.state, self._clock.lead_s
        if step_s := state.lead_s - lead_s:
            self._totals.clock_steps += 1
            self._log.warning("the wall clock stepped", seconds=round(step_s, 3))
            intake.follow(Skew(lead_s))
        self._totals.expect(state.inventory, since - lead_s, now - lead_s)

    def _review(self, intake: Intake) -> None:
        intake.follow(Review(last=self._stopping))
        self.replanner.look()
        misfit = self.allocator.state.conditions.learner.misfit
        if misfit is not None and self._misfit is None:
            self._log.warning("the requests do not fit the configured demand", cause=misfit)
        self._misfit = misfit

    def _take_in(self, intake: Intake, items: list[Item]) -> list[Item]:
        """Return those of the items that the batch had room for."""
        for count, item in enumerate(items, 1):
            if isinstance(item, Reload | Configure):
                intake.follow(item)
            elif isinstance(item, CaughtUp):
                intake.follow(Expire(item.link.transport, item.as_of))
            elif isinstance(item, Opened):
                # Replaced whole, which forgets the topics of an earlier prefix.
                self._positions = dict(item.link.first_positions or self._positions)
                if item.link.transport == self.allocator.state.node_transport:
                    intake.follow(Resync())
            else:
                item.shed |= not self._may_sell(item.link.transport)
                rest = intake.decide(item)
                if item.link.transport == "kafka":
                    prefix = self._connectors["kafka"].topic_prefix
                    for last in {d.address.channel: d for d in item.deliveries}.values():
                        self._positions[last.address.topic("kafka", prefix)] = last.receipt + 1
                if intake.full:
                    self.inbox.put_back([Arrived(item.link, rest), *items[count:]])
                    return items[:count]
        return items

    def _watch_timers(self, intake: Intake, now: float) -> None:
        for transport in TRANSPORTS:
            if self.allocator.next_due(transport) > now:
                continue
            if transport in self.connections:
                self.connections[transport].ask_to_catch_up()
            else:
                intake.follow(Expire(transport, now))

    def _newly_confirmed(self) -> dict[Transport, int]:
        return {
            transport: number
            for transport, connection in self.connections.items()
            if (number := connection.outbox.confirmed()) > self._emptied.get(transport, 0)
        }

    def _heartbeat_is_due(self, now: float) -> bool:
        age_s = now - self._recorded.now
        if self._stopping or age_s >= _IDLE_HEARTBEAT_S:
            return True
        if age_s < _HEARTBEAT_S:
            return False
        timers_run = any(self.allocator.next_due(t) < math.inf for t in TRANSPORTS)
        return timers_run or bool(self.allocator.state.inventory.leases or self._newly_confirmed())

    async def _record(self, batch: Batch) -> None:
        """The allocator is ahead of the journal now, so nothing else happens until this is in."""
        # A lease may date from when another transport was served. Its holder cannot be told.
        for transport in batch.letters.keys() - self.connections.keys():
            del batch.letters[transport]
        confirmed = self._newly_confirmed()
        progress = self.allocator.progress()
        write = batch.as_write(self.region, self.epoch, progress, self._positions, confirmed)
        while True:
            try:
                await self._journal.commit(write)
                break
            except JournalUnavailableError:
                self.recording = False
                await asyncio.sleep(_RETRY_S)
        self.recording = True
        self._number, self._recorded = batch.number, progress
        self._emptied.update(confirmed)

    async def _terms(self, transport: Transport) -> Terms:
        while True:
            try:
                await self._journal.confirm(self.region, self.epoch)
                break
            except JournalUnavailableError:
                await asyncio.sleep(_RETRY_S)
        region, state = self.region, self.allocator.state
        destinations = [Address(region, "decisions")]
        if transport == state.node_transport:
            destinations += [Address(region, "nodes", n) for n in self.allocator.nodes_in_use()]
            destinations += [Address(region, "cloud")] if state.config.cloud_fallback else []
        return Terms(
            subscriptions=[Address(region, "requests", ANY), Address(region, "status", ANY)],
            destinations=destinations,
            session=self.session(transport),
            positions=dict(self._positions),
        )

    async def _prune(self) -> None:
        while True:
            progress = self._recorded
            before = progress.wall - self.allocator.state.config.keep_declines_s
            with contextlib.suppress(JournalUnavailableError):
                await self._journal.prune(self.region, before, progress)
                if (keep_s := self.allocator.state.config.keep_leases_s) is not None:
                    await delete_old_leases(self._journal.database, self.region, keep_s, progress)
            await asyncio.sleep(_PRUNE_EVERY_S)

    async def _say_farewell(self) -> None:
        """Empty the outbox if that is quick, so that a successor has nothing to say twice."""
        with contextlib.suppress(TimeoutError, LinkError):
            async with asyncio.timeout(_FAREWELL_S):
                for connection in self.connections.values():
                    if connection.link is not None:
                        await connection.link.drain()
        await self._step([])
