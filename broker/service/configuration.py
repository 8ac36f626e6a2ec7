"""The configuration in force: read at the start, and again whenever its files change."""

import asyncio
import contextlib
from collections.abc import Collection
from functools import partial
from pathlib import Path

from broker.config.model import RegionConfig
from broker.config.reader import config_files, read_config
from broker.errors import BadInputError
from broker.journal.journal import Journal
from broker.planning.planner import Planner
from fogwire.protocol.topics import Transport
from policy.price_plan import PricePlan

_LOOK_EVERY_S = 0.5
"""Soon enough for a person who has just saved the file."""
_SETTLE_S = 0.1
"""Longer than an editor pauses between two writes."""
_LARGEST_ON_A_THREAD = 32 * 1024
"""Bytes of configuration, which take some tens of milliseconds to read."""
_MOST_TUNED_FIRST = 3
"""With more new markets than this, each sells from a quick plan until its tuned one is built."""

_Stamp = tuple[int, int, int, int] | None


class Configuration:
    def __init__(self, path: Path, transports: Collection[Transport], planner: Planner) -> None:
        self.path = path
        self.error: str | None = None
        """Why the file on disk is not the one in force."""
        self._transports = transports
        self._planner = planner
        self._plans: list[PricePlan] = []
        """Held, so that the planner has them when a region is taken up or reloaded."""
        self._stamps: dict[Path, _Stamp] = {}
        self._asked = asyncio.Event()

    def read(self) -> dict[str, RegionConfig]:
        # Stamped first, so that a change made during the reading is seen afterwards.
        self._stamps = {file: _stamp(file) for file in config_files(self.path)}
        return self._served(read_config(self.path))

    async def read_again(self) -> dict[str, RegionConfig]:
        """The same, without holding up the regions."""
        self._stamps = self._look()
        is_large = sum(stamp[1] for stamp in self._stamps.values() if stamp) > _LARGEST_ON_A_THREAD
        aside = self._planner.apart if is_large else asyncio.to_thread
        self._stamps = {
            file: _stamp(file) for file in await aside(partial(config_files, self.path))
        }
        return self._served(await aside(partial(read_config, self.path)))

    def _served(self, regions: dict[str, RegionConfig]) -> dict[str, RegionConfig]:
        for name, region in regions.items():
            if region.node_transport not in (None, *self._transports):
                raise BadInputError(
                    f"{self.path}: regions.{name}.node_transport: {region.node_transport} is not "
                    f"served; give --{region.node_transport}"
                )
        return regions

    async def plan_first(self, regions: dict[str, RegionConfig], journal: Journal) -> None:
        """Build before serving. A region that has not changed keeps its recorded tuning."""
        setups = [await journal.latest_setup(name) for name in regions]

        async def plan() -> None:
            for region, setup in zip(regions.values(), setups, strict=True):
                if setup and region.is_fixed and setup.config.plan_key() == region.plan_key():
                    self._plans.append(await self._planner.recorded(region, setup.tuning))
            await self.plan(regions, serving=False)

        building = asyncio.create_task(plan())
        try:
            while not (await asyncio.wait([building], timeout=1))[0]:
                # PostgreSQL ends a session that falls silent.
                await journal.database.fetch("SELECT 1")
            building.result()
        finally:
            building.cancel()

    async def plan(self, regions: dict[str, RegionConfig], *, serving: bool = True) -> None:
        """Build the tables of the fixed regions. Any other is planned by its owner."""
        planner = self._planner
        fixed = [region for region in regions.values() if region.is_fixed]
        new = {region.plan_key(): region for region in fixed if planner.known(region) is None}
        if 0 < len(new) <= _MOST_TUNED_FIRST:
            self._plans += await planner.tuned(list(new.values()), serving=serving)
        self._plans = [await planner.quick(region, serving=serving) for region in fixed]

    def ask_to_reload(self) -> None:
        self._asked.set()

    async def changed(self) -> None:
        """Wait until a file changes, or a reload is asked for."""
        while not self._asked.is_set() and self._look() == self._stamps:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_EVERY_S):
                    await self._asked.wait()
        self._asked.clear()
        # An editor may be half way through writing, and half a file can be a valid one.
        seen: dict[Path, _Stamp] = {}
        while seen != (seen := self._look()):
            await asyncio.sleep(_SETTLE_S)

    def _look(self) -> dict[Path, _Stamp]:
        return {file: _stamp(file) for file in self._stamps}


def _stamp(file: Path) -> _Stamp:
    """It follows links, so it sees the swap by which a mounted ConfigMap changes."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
