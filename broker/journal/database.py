"""What the journal needs of a database."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from msgspec import Struct

from broker.errors import RunFailedError
from broker.journal.migrations import current_format
from broker.journal.schema import RegionRow, Table
from fogwire.protocol.topics import Transport

PAGE_ROWS = 2_000
TAKEOVER_AFTER_S = 8.0
"""By default, a replica that is silent for this long loses its regions."""

Row = tuple[Any, ...]


class JournalUnavailableError(RunFailedError):
    """The database cannot be reached or written. The same work may be tried again."""


class NotOwnerError(Exception):
    """The region has another owner now, or may have."""


@dataclass(frozen=True)
class Write:
    """One batch of one region. It is recorded whole or not at all, and only under its epoch."""

    region: RegionRow
    records: Mapping[Table, Collection[Struct]]
    confirmed: Mapping[Transport, int]
    """The outbox is emptied up to and including these numbers."""
    forgotten: Collection[str] = ()
    """The nodes whose rows are deleted from each of `NODE_TABLES`. None is among the records."""


class Database(ABC):
    """Use it in `async with`. Statements mark their parameters with `?`."""

    kind: ClassVar[str]

    def __init__(self, where: str, *, writable: bool) -> None:
        self.where = where
        """For messages. It holds no secret."""
        self.writable = writable
        self.journal_id = ""
        self.format = current_format()
        """A reader leaves an earlier format as it is, and `fetch` makes up the difference."""
        self.openings = 0
        """Rises whenever the connection is made anew, perhaps to another server."""
        self.held: set[str] = set()
        """The regions that no other process can own just now."""

    async def __aenter__(self) -> Self:
        try:
            await self.open()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @abstractmethod
    async def open(self) -> None:
        """Connect and check the format; if writable, create or migrate the tables."""

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    async def fetch(self, statement: str, *parameters: object) -> list[Row]: ...

    @abstractmethod
    async def execute(self, statement: str, *parameters: object) -> int:
        """Run and commit one statement. Return the number of rows that it changed."""

    @abstractmethod
    async def write(self, writes: Sequence[Write]) -> set[str]:
        """Record batches in one durable commit. Return the regions whose epochs were current."""

    @abstractmethod
    async def share_out(self, wanted: Collection[str]) -> set[str]:
        """Take hold of this process's share of the regions that it can serve, and return it.

        A region that is held and not in the result is due to be handed over with `let_go`.
        """

    async def let_go(self, region: str) -> None:
        self.held.discard(region)

    async def served_elsewhere(self, regions: Collection[str]) -> set[str]:
        """Those of the regions that another running replica can serve."""
        return set()

    async def scan(
        self, select: str, *parameters: object, order: str = "serial", after: int = 0
    ) -> AsyncIterator[list[Row]]:
        """Read a page at a time, by a whole number that is the first column.

        No transaction spans the pages, so a slow reader never holds the writer back.
        """
        paged = f"{select} AND {order} > ? ORDER BY {order} LIMIT {PAGE_ROWS}"
        while rows := await self.fetch(paged, *parameters, after):
            after = rows[-1][0]
            yield rows
