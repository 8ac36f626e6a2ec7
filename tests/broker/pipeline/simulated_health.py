"""Nodes that half work in the simulated world, and an account of when they were known not to."""

import math
from collections import defaultdict

from broker.allocator import charges
from broker.allocator.commands import FromNode
from broker.allocator.events import LeaseGranted
from broker.allocator.records import Lease, NodeRecord
from fogwire.messages import Down, Draining, ReportReady, Up

ROUNDING_S = 0.1
"""A region follows the wall clock only in steps that are larger than this."""


class Witness:
    """It reads the commands that each owner is given, and none of the allocator's conclusions."""

    def __init__(self, world):
        self.world = world
        self.granted_at, self.ready_at, self.ended_at = {}, {}, {}
        self.broken = defaultdict(list)
        """By node and VMI, from when to when. A VMI of None is the whole node."""
        self.clock_jumps = []

    def watcher(self):
        """For one owner. Bad news counts once its batch is committed, and good news at once."""
        unconfirmed, batch = {}, None

        def see(command, now, events):
            nonlocal batch
            if now != batch:
                for key, since in unconfirmed.items():
                    self._break(key, since)
                unconfirmed.clear()
            batch, time = now, self.world.loop.time()
            for event in events:
                if type(event) is LeaseGranted:
                    self.granted_at[event.lease.lease_id] = time
            if type(command) is not FromNode:
                return
            node, message, bad, good = command.node, command.message, [], []
            if type(message) is ReportReady:
                self.ready_at.setdefault(message.lease_id, time)
            elif type(message) is Down and message.connection != "replaced":
                bad = [None]
            elif isinstance(message, Up | Draining):
                bad = list(message.faults or ())
                good = [None, *(vmi for vmi in "ab" if message.vmis and vmi not in bad)]
            for vmi in good:
                unconfirmed.pop((node, vmi), None)
                for span in self.broken[node, vmi][-1:]:
                    span[1] = min(span[1], time)
            if any(type(event) is NodeRecord for event in events):
                unconfirmed.update({(node, vmi): time for vmi in bad})

        return see

    def _break(self, key, since):
        spans = self.broken[key]
        if not spans or spans[-1][1] < math.inf:
            spans.append([max(since, spans[-1][1]) if spans else since, math.inf])

    def working_s(self, lease):
        """No less than the time in which the lease was ready, and not known to be broken."""
        began = self.granted_at[lease.lease_id]
        if lease.awaits_ready:
            began = self.ready_at.get(lease.lease_id, math.inf)
        ended, working_s = self.ended_at[lease.lease_id], 0.0
        spans = self.broken[lease.node, None] + self.broken[lease.node, lease.vmi]
        for since, until in sorted([*spans, [ended, math.inf]]):
            working_s += max(min(since, ended) - began, 0.0)
            began = max(began, until)
            if self.granted_at[lease.lease_id] < since < until < ended:
                self.world.seen.add("a lease outlived a fault")
        return working_s

    def check_charges(self, ledger):
        for lease in (Lease(**row) for row in ledger if row["period_s"]):
            charged_s = charges.final_amount(lease) / lease.price * lease.period_s
            if lease.awaits_ready and lease.lease_id not in self.ready_at:
                self.world.seen.add("a lease was never ready")
                assert charged_s == 0, f"charged, and never ready: {lease}"
            began, ended = self.granted_at[lease.lease_id], self.ended_at[lease.lease_id]
            # An owner that is away when the clock jumps cannot tell that from time passing.
            if not any(began <= jump <= ended for jump in self.clock_jumps):
                least_s = 0.0 if lease.end_cause == "failed" else lease.minimum_s
                most_s = max(self.working_s(lease), least_s) + ROUNDING_S
                assert charged_s <= most_s, f"charged for {charged_s} s of {most_s}: {lease}"
