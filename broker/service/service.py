"""The whole service in one process: its journal, its regions and its configuration."""

import asyncio
import contextlib
import random
from collections.abc import Sequence
from pathlib import Path

import structlog

from broker.errors import BadInputError, RunFailedError
from broker.journal.choose_database import database_at
from broker.journal.database import TAKEOVER_AFTER_S, JournalUnavailableError
from broker.journal.journal import Journal
from broker.links.connector import Connector
from broker.pipeline.bounded_counters import Histogram
from broker.pipeline.process_resources import ProcessResources
from broker.planning.planner import Planner
from broker.service.configuration import Configuration
from broker.service.regions import Regions
from fogwire.errors import LinkError, LinkRefusedError
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.servers import Server

_SHARE_EVERY_S = 0.1
"""A takeover waits for this, and each round is one small query."""
_FOLLOW_EVERY_S = 0.5
"""A successor has at most this much of another's answers left to read."""
_REVIEW_EVERY_S = 1.0
"""Only a removed region waits for this: to go, or to be taken up when its last replica has gone."""
_QUICK_OPEN_S = 2.0
"""A sound journal opens sooner, unless its format is being upgraded."""
_REOPEN_AFTER_S = 0.4
"""With the next round, two tries a second at a database that is away."""

_log = structlog.get_logger()


class JournalHealth:
    def __init__(self) -> None:
        self.error: str | None = "not opened yet"
        self.errors = 0
        self.commit_time = Histogram()

    def failed(self, error: Exception) -> None:
        self.errors += 1
        if self.error != str(error):
            self.error = str(error)
            _log.error("cannot record, so nothing is decided; trying again", cause=self.error)

    def worked(self) -> None:
        if self.error is not None and self.errors:
            _log.info("recording again")
        self.error = None

    def committed(self, seconds: float, error: Exception | None) -> None:
        if error is None:
            self.commit_time.observe(seconds)
            self.worked()
        else:
            self.failed(error)


class Service:
    """Use it in `async with`, which reads the file and opens the journal; then await `run`."""

    def __init__(
        self,
        config: Path,
        servers: Sequence[Server],
        state: str,
        takeover_after_s: float = TAKEOVER_AFTER_S,
    ) -> None:
        self.servers = {server.transport: server for server in servers}
        planner = Planner()
        self.configuration = Configuration(config, self.servers.keys(), planner)
        self.health = JournalHealth()
        database = database_at(state, writable=True, takeover_after_s=takeover_after_s)
        self.journal = Journal(database, self.health.committed)
        connectors = {t: Connector.to(s) for t, s in self.servers.items()}
        shared = ProcessResources(self.journal, connectors, planner=planner)
        self.regions = Regions(shared, self.health.failed)
        self._first = self.configuration.read()
        self._serving = False
        self._stopping = asyncio.Event()

    async def __aenter__(self) -> "Service":
        # A wrong journal is refused before anything starts. A slow one must not hold up the HTTP
        # routes or a signal.
        self._opening = asyncio.create_task(self._open_journal())
        try:
            await asyncio.wait([self._opening], timeout=_QUICK_OPEN_S)
            if self._opening.done():
                self._opening.result()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._opening.cancel()
        await asyncio.gather(self._opening, return_exceptions=True)
        await self.journal.settle()
        await self.journal.database.close()

    def why_not_ready(self) -> list[str]:
        reasons = [] if self._serving else ["starting or stopping"]
        if self.health.error is not None:
            reasons.append(f"cannot record: {self.health.error}")
        regions = self.regions.by_name.values()
        return reasons or [reason for region in regions for reason in region.why_not_ready()]

    def stop(self) -> None:
        self._stopping.set()

    async def run(self) -> None:
        """Serve until `stop`. If any part fails for good, its error ends the whole."""
        try:
            async with asyncio.TaskGroup() as group:
                serving = group.create_task(self._serve())
                await self._stopping.wait()
                serving.cancel()
        # Not `except*`: early releases of Python 3.11 wrap what is raised there in a new group.
        except ExceptionGroup as errors:
            error, others = errors.split((BadInputError, RunFailedError, LinkError))
            if error is None or others is not None:
                raise
            raise first_error(error) from None

    async def _serve(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                for server in self.servers.values():
                    group.create_task(_try_credentials(server))
                await self._start()
                group.create_task(self._reload_on_change())
                group.create_task(self._review_removed_regions())
                if self.journal.database.kind != "sqlite":
                    group.create_task(self._follow_other_owners())
                await self._share_regions()
        finally:
            self._serving = False
            await self.regions.stop()

    async def _open_journal(self) -> None:
        try:
            await self.journal.database.open()
            self.health.worked()
        except JournalUnavailableError as error:
            self.health.failed(error)

    async def _start(self) -> None:
        await self._opening
        while True:
            try:
                if self.health.error is None:
                    await self.configuration.plan_first(self._first, self.journal)
                    self.regions.configure(self._first)
                    await self.regions.review_removed()
                    return
            except JournalUnavailableError as error:
                if self.journal.database.kind == "sqlite":
                    raise
                self.health.failed(error)
            await asyncio.sleep(1)
            await self._open_journal()

    async def _share_regions(self) -> None:
        while True:
            try:
                await self.regions.share_out()
                if all(r.task is None for r in self.regions.by_name.values()):
                    self.health.worked()
                self._serving = True
            except JournalUnavailableError as error:
                self.health.failed(error)
                await asyncio.sleep(_REOPEN_AFTER_S)
            await asyncio.sleep(_SHARE_EVERY_S)

    async def _follow_other_owners(self) -> None:
        while True:
            await asyncio.sleep(_FOLLOW_EVERY_S)
            with contextlib.suppress(JournalUnavailableError):
                await self.journal.follow(self.regions.by_name)

    async def _review_removed_regions(self) -> None:
        while True:
            # At random, since two replicas that offer to serve one in step would both withdraw.
            await asyncio.sleep(_REVIEW_EVERY_S * random.uniform(0.5, 1))
            with contextlib.suppress(JournalUnavailableError):
                await self.regions.review_removed()

    async def _reload_on_change(self) -> None:
        configuration = self.configuration
        while True:
            await configuration.changed()
            old = self.regions.written
            try:
                configured = await configuration.read_again()
                # Told before the build, so that no grant relies on a delay that has been raised.
                self.regions.configure({name: configured.get(name, old[name]) for name in old})
                await configuration.plan(configured)
            except (BadInputError, RunFailedError) as error:
                self.regions.configure(old)
                configuration.error = str(error)
                _log.error("the configuration is refused; the old one stays", cause=str(error))
                continue
            configuration.error = None
            self.regions.configure(configured)
            _log.info("reloaded the configuration", regions=len(configured))


async def _try_credentials(server: Server) -> None:
    """A standby connects to nothing, so it would learn of a wrong password only when needed."""
    try:
        async with link_to(server, LinkOptions()):
            pass
    except LinkError as error:
        if isinstance(error, LinkRefusedError):
            raise


def first_error(error: BaseException) -> BaseException:
    """The first in a group of errors, however deep."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
