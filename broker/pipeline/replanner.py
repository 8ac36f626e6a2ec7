"""Keeps a region's plan up with its conditions, while the region goes on answering.

Changes that come during a build wait for the next one, together. A quick plan comes first, and
the tuned one follows once the conditions have been still for a while. A change that is
small enough to keep the tuning does not count.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from broker.allocator.records import Setup
from broker.allocator.state import State
from broker.config.model import RegionConfig
from broker.errors import BadInputError, RunFailedError
from broker.planning.planner import Planner
from policy.price_plan import PricePlan

_CALM_S = 10.0
"""A fleet that starts has announced itself by then, so a search is seldom wasted."""
_REST = 3
"""After a build it rests this many times as long, which leaves most of the core to decisions."""
_REST_S_A_VMI = 0.0003
"""Recording a plan and putting it in force cost more in a larger fleet, however it was built."""


async def first_plan(
    planner: Planner, config: RegionConfig, recorded: Setup | None
) -> PricePlan | None:
    """The recorded plan if the market has not changed since, and otherwise a quick one."""
    if not config.vmis:
        return None
    if recorded is not None and recorded.config.plan_key() == config.plan_key():
        return await planner.recorded(config, recorded.tuning)
    return await planner.quick(config, recorded.tuning if recorded else None, serving=False)


class Replanner:
    def __init__(
        self,
        planner: Planner,
        state: State,
        hand_over: Callable[[RegionConfig, PricePlan | None], None],
        log: Any,
    ) -> None:
        self.error: str | None = None
        """Why the plan in force is not the one that is wanted."""
        self._planner = planner
        self._state, self._plan_inputs = state, state.plan_inputs
        self._hand_over = hand_over
        self._log = log
        self._seen: int | None = None
        self._changed = asyncio.Event()
        self._tuned: tuple[RegionConfig, PricePlan] | None = None
        """What a search has found, until it is handed over."""

    def look(self) -> None:
        """Call this whenever the conditions may have changed."""
        if self._seen != self._plan_inputs.changes:
            self._seen = self._plan_inputs.changes
            self._changed.set()

    async def run(self) -> None:
        config, plan = self._state.config, self._state.inventory.plan
        loop = asyncio.get_running_loop()
        async with asyncio.TaskGroup() as group:
            search: asyncio.Task[None] | None = None
            while True:
                if search is None and plan and not plan.tuned and self._plan_inputs.worth_tuning:
                    search = group.create_task(self._tune(config))
                await self._changed.wait()
                self._changed.clear()
                if self._tuned is not None:
                    (found_for, found), self._tuned, search = self._tuned, None, None
                    same = found_for.plan_key() == config.plan_key()
                    if tuned := found if same else await self._planner.adjusted(config, found):
                        plan = tuned
                        self._hand_over(config, plan)
                began, wanted = loop.time(), self._plan_inputs.wanted()
                # In a large fleet each of these steps is long enough to let a batch in between.
                await asyncio.sleep(0)
                if wanted == config == self._state.config:
                    self.error = None
                    continue
                try:
                    new = await self._planner.adjusted(wanted, plan)
                    if new is None and search is not None:
                        search.cancel()
                        search = self._tuned = None
                    if new is None and wanted.vmis:
                        new = await self._planner.quick(wanted, plan.tuning if plan else None)
                except (BadInputError, RunFailedError) as error:
                    self._fail(error)
                else:
                    config, plan, self.error = wanted, new, None
                    self._hand_over(config, plan)
                if not wanted.is_fixed:
                    took_s = loop.time() - began
                    await asyncio.sleep(_REST * took_s + _REST_S_A_VMI * len(wanted.vmis))

    async def _tune(self, config: RegionConfig) -> None:
        await asyncio.sleep(_CALM_S)
        try:
            self._tuned = config, (await self._planner.tuned([config]))[0]
        except (BadInputError, RunFailedError) as error:
            self._fail(error)
        else:
            self._changed.set()

    def _fail(self, error: Exception) -> None:
        if self.error != str(error):
            self.error = str(error)
            self._log.error("cannot build a new plan; the old one stays", cause=self.error)
