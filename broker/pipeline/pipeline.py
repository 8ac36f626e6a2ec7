"""One region's pipeline, from its claim until it stops or another replica takes the region.

Each step takes a batch through the whole pipeline: decode, decide, record, publish, acknowledge.
"""

import asyncio
import contextlib
import math
from functools import partial
from typing import Any

from msgspec.structs import replace

from broker.allocator.allocator import Allocator
from broker.allocator.commands import (
    ClockStep,
    Configure,
    Expire,
    Pause,
    Reload,
    Resync,
    ReviewDemand,
    Undeliverable,
)
from broker.allocator.events import Ignored
from broker.allocator.plan_inputs import PlanInputs
from broker.config.model import RegionConfig
from broker.errors import BadInputError
from broker.journal.copy_name import copy_name
from broker.journal.journal import Claim
from broker.links.other_sellers import SellerWatch
from broker.links.region_link import RegionLinkOptions
from broker.pipeline.connection_set import ConnectionSet
from broker.pipeline.inbox import Arrived, CaughtUp, Inbox, Item, Opened
from broker.pipeline.intake import Intake
from broker.pipeline.process_resources import ProcessResources
from broker.pipeline.recorder import Recorder
from broker.pipeline.region_connection import STALL_S, RegionConnection
from broker.pipeline.replanner import Replanner, first_plan
from broker.pipeline.totals import Totals
from fogwire.errors import LinkError
from fogwire.protocol.topics import ANY, TRANSPORTS, Address, Transport

_IDLE_S = 0.4
"""Well under `STALL_S`, so that an idle region is not taken to have stood still."""
_SHORTEST_IDLE_S = 0.02
"""A timer that is due waits for the backlog to be read, and the loop must not spin meanwhile."""
_FLUSH_S = 0.5
"""A successor waits meanwhile, and would only say again what is left."""


class Pipeline:
    @classmethod
    async def resume(
        cls, shared: ProcessResources, written: RegionConfig, claim: Claim, totals: Totals, log: Any
    ) -> "Pipeline":
        """Take the region up as it was left, with a plan for its conditions."""
        plan_inputs = PlanInputs(written, claim.snapshot)
        config = plan_inputs.wanted()
        try:
            plan = await first_plan(shared.planner, config, claim.snapshot.setup)
        except BadInputError:
            # The leases are still served. The replanner tries again, and says why it fails.
            config, plan = replace(config, vmis=()), None
        return cls(shared, shared.configure(config, plan), plan_inputs, claim, totals, log)

    def __init__(
        self,
        shared: ProcessResources,
        configure: Configure,
        plan_inputs: PlanInputs,
        claim: Claim,
        totals: Totals,
        log: Any,
    ) -> None:
        self.region = configure.config.name
        self.inbox = Inbox()
        self.sessions = {each: shared.session(self.region, each) for each in shared.connectors}
        self._connectors = shared.connectors
        self._totals = totals
        self._clock = shared.new_clock()
        self._clock.take_up(claim.snapshot.progress)
        self._log = log
        self.connections = ConnectionSet(
            {
                transport: RegionConnection(
                    connector,
                    partial(self._link_options, transport),
                    self.inbox,
                    self._clock,
                    log.bind(transport=transport),
                    has_served=claim.snapshot.setup is not None,
                )
                for transport, connector in shared.connectors.items()
            }
        )
        past, database = claim.snapshot, shared.journal.database
        is_new = not (past.leases or past.declines or past.endings)
        self._sellers = {
            transport: SellerWatch(database.journal_id, copy_name(database), is_new=is_new)
            for transport in shared.connectors
        }
        self._stepped_at = self._clock.now()
        outboxes = {transport: each.outbox for transport, each in self.connections.items()}
        self.recorder = Recorder(shared.journal, self.region, claim, outboxes)
        self.allocator = Allocator(
            configure,
            self._stepped_at,
            claim.snapshot,
            shared.new_lease_id,
            plan_inputs=plan_inputs,
            clock_offset_s=self._clock.clock_offset_s,
        )
        totals.take_over(self.allocator.state, claim)
        self.replanner = Replanner(
            shared.planner,
            self.allocator.state,
            lambda *new: self.inbox.put(shared.configure(*new)),
            log,
        )
        self._misfit: str | None = None
        self._stopping = False

    def troubles(self) -> dict[Transport, str]:
        return self.connections.troubles()

    def stop(self) -> None:
        """Finish the batch in hand. What still waits is left to a successor."""
        self._stopping = True
        self.inbox.stir()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            state = self.allocator.state
            tasks = [
                group.create_task(connection.run(lambda: state.plan_inputs.written.winding_down))
                for connection in self.connections.values()
            ]
            tasks.append(group.create_task(self.recorder.keep_pruning(lambda: state.config)))
            tasks.append(group.create_task(self.replanner.run()))
            while not self._stopping:
                if self._must_wait():
                    await asyncio.sleep(_SHORTEST_IDLE_S)
                    continue
                await self._step(self.inbox.take())
                # Answers travel, and requests come, while the next batch is decided.
                await asyncio.sleep(0)
                await self.inbox.wait(self._idle_s())
            await self._flush_and_record()
            for task in tasks:
                task.cancel()

    def _must_wait(self) -> bool:
        if any(connection.outbox.full for connection in self.connections.values()):
            return True
        awaited = self.connections.are_awaited(
            self.allocator.state.node_transport, self._clock.now()
        )
        return awaited and bool(self.inbox.waiting)

    def _idle_s(self) -> float:
        due = min(map(self.allocator.next_due, TRANSPORTS))
        return min(max(due - self._stepped_at, _SHORTEST_IDLE_S), _IDLE_S)

    async def _step(self, items: list[Item]) -> None:
        now = self._clock.now()
        intake = Intake(self.allocator, now)
        self._pass_time(intake, now)
        items = self._take_in(intake, items)
        self._watch_timers(intake, now)
        self._review(intake)
        if self._must_record(intake, items, now):
            # The allocator is ahead of the journal now, so nothing else happens until this is in.
            minutes = self._totals.minutes_to_record(self.allocator.state, last=self._stopping)
            await self.recorder.commit(intake.events, self.allocator.progress(), minutes)
        for item in items:
            if isinstance(item, Arrived):
                item.link.acknowledge(item.to_acknowledge)
                self._totals.count_messages(item.deliveries)
            elif isinstance(item, Opened):
                self.connections[item.link.transport].ready_link = item.link
        published_at = self._clock.monotonic()
        for moment in intake.received_at:
            self._totals.latency.observe(published_at - moment)
        self._totals.count_batch(intake.events, self.allocator.state)

    def _pass_time(self, intake: Intake, now: float) -> None:
        since, self._stepped_at = self._stepped_at, now
        for transport, connection in self.connections.items():
            self.connections.hold_back(transport)
            if seconds := connection.outage_s(now, since if now - since > STALL_S else None):
                intake.follow(Pause(transport, seconds))
        state, clock_offset_s = self.allocator.state, self._clock.clock_offset_s
        if step_s := state.clock_offset_s - clock_offset_s:
            self._totals.clock_steps += 1
            self._log.warning("the wall clock stepped", seconds=round(step_s, 3))
            intake.follow(ClockStep(clock_offset_s))

    def _review(self, intake: Intake) -> None:
        intake.follow(ReviewDemand(last=self._stopping))
        self.replanner.look()
        misfit = self.allocator.state.plan_inputs.learner.misfit
        if misfit is not None and self._misfit is None:
            self._log.warning("the requests do not fit the configured demand", cause=misfit)
        self._misfit = misfit

    def _take_in(self, intake: Intake, items: list[Item]) -> list[Item]:
        """Return those of the items that the batch had room for."""
        recorder = self.recorder
        for count, item in enumerate(items, 1):
            if isinstance(item, Reload | Configure | Undeliverable):
                intake.follow(item)
            elif isinstance(item, CaughtUp):
                intake.follow(Expire(item.link.transport, item.as_of))
            elif isinstance(item, Opened):
                # Replaced whole, which forgets the topics of an earlier prefix.
                recorder.positions = dict(item.link.first_positions or recorder.positions)
                if item.link.transport == self.allocator.state.node_transport:
                    intake.follow(Resync())
            else:
                node_transport = self.allocator.state.node_transport
                item.shed |= not self.connections.may_sell(item.link.transport, node_transport)
                rest = intake.decide(item)
                if item.link.transport == "kafka":
                    prefix = self._connectors["kafka"].topic_prefix
                    for last in {d.address.channel: d for d in item.deliveries}.values():
                        recorder.positions[last.address.topic("kafka", prefix)] = last.receipt + 1
                if rest is not None:
                    self.inbox.put_back([rest, *items[count:]])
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

    def _must_record(self, intake: Intake, items: list[Item], now: float) -> bool:
        """A heartbeat that changes nothing needs no commit, and is harmless if it is read again."""
        if self._stopping or any(type(event) is not Ignored for event in intake.events):
            return True
        timers_run = any(self.allocator.next_due(t) < math.inf for t in TRANSPORTS)
        busy = timers_run or bool(self.allocator.state.inventory.leases)
        return self.recorder.is_due(now, busy=busy) or any(type(item) is Opened for item in items)

    async def _link_options(self, transport: Transport) -> RegionLinkOptions:
        while self.connections.hold_back(transport):
            await asyncio.sleep(_SHORTEST_IDLE_S)
        await self.recorder.confirm_ownership()
        region, state = self.region, self.allocator.state
        destinations = [Address(region, "decisions")]
        if transport == state.node_transport:
            destinations += [Address(region, "nodes", n) for n in self.allocator.nodes_in_use()]
            destinations += [Address(region, "cloud")] if state.config.cloud_fallback else []
        return RegionLinkOptions(
            subscriptions=[Address(region, "requests", ANY), Address(region, "status", ANY)],
            destinations=destinations,
            session=self.sessions[transport],
            positions=dict(self.recorder.positions),
            sellers=self._sellers[transport],
        )

    async def _flush_and_record(self) -> None:
        """Empty the outbox if that is quick, so that a successor has nothing to say twice."""
        with contextlib.suppress(TimeoutError, LinkError):
            async with asyncio.timeout(_FLUSH_S):
                for connection in self.connections.values():
                    if connection.link is not None:
                        await connection.link.drain()
        await self._step([])
