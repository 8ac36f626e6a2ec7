"""The configuration in force: read at the start, and again whenever its files change."""

import asyncio
import contextlib
from collections.abc import Collection, Hashable
from pathlib import Path

from broker.allocator.commands import Configure
from broker.config.model import RegionConfig
from broker.config.reader import config_files, read_config
from broker.errors import BadInputError
from broker.journal.journal import Journal
from broker.planning.builder import build_apart
from broker.planning.plans import build_plan
from fogwire.topics import Transport
from policy import Plan

_LOOK_EVERY_S = 0.5
_SETTLE_S = 0.1

_Stamp = tuple[int, int, int, int] | None


class Configuration:
    def __init__(self, path: Path, transports: Collection[Transport]) -> None:
        self.path = path
        self.regions: dict[str, Configure] = {}
        self.error: str | None = None
        """Why the file on disk is not the one in force."""
        self._transports = transports
        self._stamps: dict[Path, _Stamp] = {}
        self._asked = asyncio.Event()

    def read(self) -> dict[str, RegionConfig]:
        # Stamped first, so that a change made during the reading is seen afterwards.
        self._stamps = {file: _stamp(file) for file in config_files(self.path)}
        regions = read_config(self.path)
        for name, region in regions.items():
            if region.node_transport not in (None, *self._transports):
                raise BadInputError(
                    f"{self.path}: regions.{name}.node_transport: {region.node_transport} is not "
                    f"served; give --{region.node_transport}"
                )
        return regions

    async def first_plans(
        self, regions: dict[str, RegionConfig], journal: Journal
    ) -> dict[str, Configure]:
        """Build before serving. A region that has not changed keeps its recorded tuning."""
        plans: dict[Hashable, Plan] = {}
        configured = {}
        for name, region in regions.items():
            key, setup = region.plan_key(), await journal.latest_setup(name)
            tuning = setup.tuning if setup and setup.config.plan_key() == key else None
            if key not in plans or tuning not in (None, plans[key].tuning):
                building = asyncio.create_task(asyncio.to_thread(build_plan, region, tuning))
                while not (await asyncio.wait([building], timeout=1))[0]:
                    # PostgreSQL ends a session that falls silent.
                    await journal.database.fetch("SELECT 1")
                plans[key] = building.result()
            configured[name] = self._configure(region, plans[key])
        return configured

    async def next_plans(self) -> dict[str, Configure]:
        """Read the files again, and build the tables that they change."""
        regions = await asyncio.to_thread(self.read)
        plans = {known.config.plan_key(): known.plan for known in self.regions.values()}
        keys = {name: region.plan_key() for name, region in regions.items()}
        if new := {key: regions[name] for name, key in keys.items() if key not in plans}:
            plans.update(zip(new, await build_apart(list(new.values())), strict=True))
        return {
            name: known
            if (known := self.regions.get(name)) and known.config == region
            else self._configure(region, plans[keys[name]])
            for name, region in regions.items()
        }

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

    def _configure(self, region: RegionConfig, plan: Plan) -> Configure:
        default: Transport = "mqtt" if "mqtt" in self._transports else "kafka"
        return Configure(region, plan, region.node_transport or default)


def _stamp(file: Path) -> _Stamp:
    """It follows links, so it sees the swap by which a mounted ConfigMap changes."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
