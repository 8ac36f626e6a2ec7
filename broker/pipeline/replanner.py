"""Keeps a region's plan up with its conditions, while the region goes on answering.

Changes that come during a build wait for the next one, together. A quick plan comes first, and
the tuned one follows once the conditions have been still for a while.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from broker.allocator.conditions import Conditions
from broker.allocator.records import Setup
from broker.config.model import RegionConfig
from broker.errors import BadInputError, RunFailedError
from broker.planning.planner import Planner
from policy import Plan

_CALM_S = 10.0
_REST = 3
"""After a build it rests this many times as long, which leaves most of the core to decisions."""


async def first_plan(planner: Planner, config: RegionConfig, recorded: Setup | None) -> Plan | None:
    """The recorded plan if the market has not changed since, and otherwise a quick one."""
    if not config.vmis:
        return None
    if recorded is not None and recorded.config.plan_key() == config.plan_key():
        return await planner.recorded(config, recorded.tuning)
    return await planner.quick(config, recorded.tuning if recorded else None)


class Replanner:
    def __init__(
        self,
        planner: Planner,
        conditions: Conditions,
        hand_over: Callable[[RegionConfig, Plan | None], None],
        log: Any,
    ) -> None:
        self.error: str | None = None
        """Why the plan in force is not the one that is wanted."""
        self._planner = planner
        self._conditions = conditions
        self._hand_over = hand_over
        self._log = log
        self._seen = conditions.changes
        self._changed = asyncio.Event()

    def look(self) -> None:
        """Call this whenever the conditions may have changed."""
        if self._seen != self._conditions.changes:
            self._seen = self._conditions.changes
            self._changed.set()

    async def run(self, config: RegionConfig, plan: Plan | None) -> None:
        """Begin with what is in force."""
        loop = asyncio.get_running_loop()
        while True:
            if plan is not None and not plan.tuned and (tuned := await self._tune(config)):
                plan = tuned
                self._hand_over(config, plan)
            await self._changed.wait()
            self._changed.clear()
            began, wanted = loop.time(), self._conditions.wanted()
            if wanted == config:
                self.error = None
                continue
            try:
                like = plan.tuning if plan else None
                plan = await self._planner.quick(wanted, like) if wanted.vmis else None
            except BadInputError as error:
                self._fail(error)
            else:
                config, self.error = wanted, None
                self._hand_over(config, plan)
            await asyncio.sleep(_REST * (loop.time() - began))

    async def _tune(self, config: RegionConfig) -> Plan | None:
        """Give up as soon as the conditions change."""

        async def search() -> Plan | None:
            await asyncio.sleep(_CALM_S)
            try:
                return (await self._planner.tuned([config]))[0]
            except (BadInputError, RunFailedError) as error:
                self._fail(error)
                return None

        async with asyncio.TaskGroup() as group:
            searching = group.create_task(search())
            changing = group.create_task(self._changed.wait())
            await asyncio.wait([searching, changing], return_when=asyncio.FIRST_COMPLETED)
            searching.cancel()
            changing.cancel()
        return None if searching.cancelled() else searching.result()

    def _fail(self, error: Exception) -> None:
        if self.error != str(error):
            self.error = str(error)
            self._log.error("cannot build a new plan; the old one stays", cause=self.error)
