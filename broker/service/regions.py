"""The regions of one process: which it owns, and the task that runs each."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import structlog
from msgspec.structs import replace

from broker.allocator.commands import Reload
from broker.config.model import RegionConfig
from broker.journal.database import JournalUnavailableError, NotOwnerError
from broker.pipeline.pipeline import Pipeline
from broker.pipeline.process_resources import ProcessResources
from broker.pipeline.totals import Totals

_STOP_S = 1.5
"""For a region to flush its answers and record. A stuck one must not hold up its successor."""

_log = structlog.get_logger()


@dataclass
class Region:
    config: RegionConfig
    """As its file has it."""
    totals: Totals
    task: asyncio.Task[None] | None = None
    pipeline: Pipeline | None = None
    """Set once the task has claimed the region."""

    def why_not_ready(self) -> list[str]:
        """A standby is ready, and an owner is when it can hear and answer."""
        name = self.config.name
        if self.config.winding_down:
            # Its rights may be gone, or another service may have it, and neither must stop ours.
            return []
        if self.pipeline is None:
            return [] if self.task is None else [f"not listening in {name}: taking the region up"]
        return [
            f"not listening in {name}: {transport}: {cause}"
            for transport, cause in self.pipeline.troubles().items()
        ]


class Regions:
    def __init__(
        self, shared: ProcessResources, on_journal_error: Callable[[Exception], None]
    ) -> None:
        self.by_name: dict[str, Region] = {}
        self._shared = shared
        self._on_journal_error = on_journal_error
        self._removed: dict[str, Region] = {}

    @property
    def written(self) -> dict[str, RegionConfig]:
        """The regions that the configuration has."""
        configs = (region.config for region in self.by_name.values())
        return {config.name: config for config in configs if not config.winding_down}

    def configure(self, written: dict[str, RegionConfig]) -> None:
        """Any other region winds down: it sells nothing, and serves its leases until they end."""
        for name, config in self.written.items():
            if name not in written:
                self._follow(replace(config, winding_down=True))
        for config in written.values():
            self._follow(config)

    async def review_removed(self) -> None:
        """Keep just those regions winding down that have live leases, and no other replica."""
        journal = self._shared.journal
        winding_down = self.by_name.keys() - self.written.keys()
        needed = (await journal.live_lease_counts()).keys() - self.written.keys()
        if needed:
            needed -= await journal.database.served_elsewhere(needed)
        for name in needed - self.by_name.keys():
            if (setup := await journal.latest_setup(name)) and name not in self.by_name:
                transport = setup.config.node_transport
                served = transport if transport in self._shared.connectors else None
                self._follow(replace(setup.config, winding_down=True, node_transport=served))
        for name in winding_down - needed - self.written.keys():
            _log.info("dropped a removed region", region=name)
            removed = self._removed[name] = self.by_name.pop(name)
            if removed.pipeline is not None:
                removed.pipeline.stop()
            elif removed.task is not None:
                removed.task.cancel()

    def _follow(self, config: RegionConfig) -> None:
        name = config.name
        if config.winding_down:
            _log.warning(
                "the region is winding down",
                region=name,
                cause="it is not in the configuration, so it sells nothing, and goes when its "
                "leases have ended",
            )
        region = self.by_name.get(name) or self._removed.pop(name, None)
        if region is None:
            region = Region(config, Totals(_log.bind(region=name)))
        elif region.config != config:
            region.config = config
            if region.pipeline is not None:
                region.pipeline.inbox.put(Reload(config))
        self.by_name[name] = region

    async def share_out(self) -> None:
        """Run the regions that are ours now, and hand over the rest. A task's crash is raised."""
        database = self._shared.journal.database
        for region in self.by_name.values():
            if region.task is not None and region.task.done():
                await _stop(region)
        try:
            ours = await database.share_out(list(self.by_name))
        except JournalUnavailableError:
            await self.stop(gently=False)
            raise
        leaving = [r for name, r in self.by_name.items() if name not in ours]
        removed, self._removed = self._removed, {}
        await asyncio.gather(*(_stop(region) for region in [*leaving, *removed.values()]))
        for name in database.held - ours:
            await database.let_go(name)
        for name, region in self.by_name.items():
            if name in ours and region.task is None:
                region.task = asyncio.create_task(self._own(name, region))

    async def stop(self, *, gently: bool = True) -> None:
        regions = [*self.by_name.values(), *self._removed.values()]
        await asyncio.gather(*(_stop(region, gently) for region in regions))

    async def _own(self, name: str, region: Region) -> None:
        log = _log.bind(region=name)
        try:
            claim = await self._shared.journal.claim(name)
            written = region.config
            pipeline = await Pipeline.resume(self._shared, written, claim, region.totals, log)
            if region.config is not written:
                pipeline.inbox.put(Reload(region.config))
            log.info("owning the region", epoch=claim.epoch, leases=len(claim.snapshot.leases))
            if absent := [node.node for node in claim.snapshot.nodes if node.state != "up"]:
                log.warning("these nodes sell nothing until they say `up`", nodes=absent)
            del claim
            region.pipeline = pipeline
            await pipeline.run()
            log.info("gave up the region")
        except* NotOwnerError:
            log.warning("another replica owns the region now")
        except* JournalUnavailableError as errors:
            self._on_journal_error(errors.exceptions[0])
        finally:
            region.pipeline = None


async def _stop(region: Region, gently: bool = True) -> None:
    task = region.task
    if task is None:
        return
    if gently and region.pipeline is not None and region.pipeline.recorder.working:
        region.pipeline.stop()
        await asyncio.wait([task], timeout=_STOP_S)
    task.cancel()
    await asyncio.wait([task])
    region.task = None
    with contextlib.suppress(asyncio.CancelledError):
        task.result()
