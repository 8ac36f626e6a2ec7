"""The plans of one process. Regions with the same market share one, for as long as any uses it."""

import asyncio
import concurrent.futures
import threading
import time
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from broker.config.model import RegionConfig
from broker.planning.build_process import BuildProcess
from broker.planning.plans import adjust_plan, basis_of, build_plan, build_quick_plan
from policy.price_plan import PricePlan

Tuning = Mapping[str, Any]

_LARGEST_ON_A_THREAD = 200
"""VMIs. A short build for so few is over before another process could have started."""
_LOOK_S, _BUSY_SHARE = 0.03, 0.3
"""Beside a thread the loop runs several times more slowly, which only an idle one can afford."""

_Built = TypeVar("_Built")


class Planner:
    """It runs one short build and one search at a time, so that building cannot take every core."""

    def __init__(self) -> None:
        self._plans: WeakValueDictionary[Hashable, PricePlan] = WeakValueDictionary()
        self._builder = BuildProcess()
        self._building = asyncio.Lock()
        self._tuning = asyncio.Lock()
        self._being_tuned: dict[Hashable, asyncio.Event] = {}

    def known(self, config: RegionConfig) -> PricePlan | None:
        return self._plans.get(config.plan_key())

    async def quick(
        self, config: RegionConfig, like: Tuning | None = None, *, serving: bool = True
    ) -> PricePlan:
        """Any plan for this market, soon. `like` is the tuning of the region's last."""
        key = config.plan_key()
        if key not in self._plans and (tuned := self._being_tuned.get(key)):
            await tuned.wait()
        if plan := self._plans.get(key):
            return plan
        async with self._building:
            build = self._build_beside if serving else self._build
            plan = self._plans.get(key) or await build(partial(build_quick_plan, config, like))
            return self._plans.setdefault(key, plan)

    async def adjusted(self, config: RegionConfig, plan: PricePlan | None) -> PricePlan | None:
        """An open fleet's delays are never still, so a small change of them keeps the tuning."""
        if plan is None or not (config.open_fleet and config.vmis):
            return None
        async with self._building:
            return await self._build_beside(partial(adjust_plan, config, basis_of(plan)))

    async def recorded(self, config: RegionConfig, tuning: Tuning) -> PricePlan:
        """The plan that had this tuning, unless that was a quick one and a better is at hand."""
        plan = self.known(config)
        if plan and (plan.tuning == tuning or tuning.get("quick")):
            return plan
        async with self._building:
            plan = await self._build(partial(build_plan, config, tuning))
        self._plans[config.plan_key()] = plan
        return plan

    async def tuned(self, configs: list[RegionConfig], *, serving: bool = True) -> list[PricePlan]:
        """The best plans, which can take seconds each. Whoever wants one meanwhile waits for it."""
        done = asyncio.Event()
        self._being_tuned |= {config.plan_key(): done for config in configs}
        try:
            return await self._tune(configs, serving=serving)
        finally:
            done.set()
            self._being_tuned = {k: e for k, e in self._being_tuned.items() if e is not done}

    async def apart(self, work: Callable[[], _Built]) -> _Built:
        """Other long work that a plan waits for, in the process that builds large ones."""
        async with self._building:
            return await self._builder.run(work)

    async def _tune(self, configs: list[RegionConfig], *, serving: bool) -> list[PricePlan]:
        async with self._tuning:
            plans = {config.plan_key(): self.known(config) for config in configs}
            best = {key: plan for key, plan in plans.items() if plan and plan.tuned}
            new = {key: config for config in configs if (key := config.plan_key()) not in best}
            if new and serving:
                best.update(zip(new, await self._search(list(new.values())), strict=True))
            for key in new.keys() - best.keys():
                best[key] = await self._build(partial(build_plan, new[key]))
            self._plans.update(best)
        return [best[config.plan_key()] for config in configs]

    async def _search(self, configs: list[RegionConfig]) -> list[PricePlan]:
        searcher = BuildProcess()
        try:
            return [await searcher.run(partial(build_plan, config)) for config in configs]
        finally:
            await searcher.close()

    async def _build_beside(self, build: "partial[_Built]") -> _Built:
        """While regions are being answered."""
        if len(build.args[0].vmis) > _LARGEST_ON_A_THREAD or await _loop_is_busy():
            return await self._builder.run(build)
        return await self._build(build)

    async def _build(self, build: Callable[[], _Built]) -> _Built:
        """In a thread that, unlike an executor's, does not hold up the process's exit."""
        built: concurrent.futures.Future[_Built] = concurrent.futures.Future()
        built.set_running_or_notify_cancel()

        def run() -> None:
            try:
                built.set_result(build())
            except Exception as error:
                built.set_exception(error)

        threading.Thread(target=run, name="planner", daemon=True).start()
        return await asyncio.wrap_future(built)


async def _loop_is_busy() -> bool:
    began, began_s = time.monotonic(), time.thread_time()
    await asyncio.sleep(_LOOK_S)
    return time.thread_time() - began_s > _BUSY_SHARE * (time.monotonic() - began)
