"""One session with PostgreSQL: finding the server, checking it, and never waiting for ever."""

import asyncio
import contextlib
import re
import socket
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from broker.errors import BadInputError, RunFailedError
from broker.journal.database import JournalUnavailableError, Row
from fogwire.transport.servers import read_secret

PATIENCE_S = 8.0
"""A writer ends a session whose server takes longer than this over a statement."""
LONG_PATIENCE_S = 160.0
"""For readers, and for an upgrade."""

ADVISORY_LOCKS = """
    SELECT (classid::bigint << 32) | objid::bigint AS key, pid, mode = 'ExclusiveLock',
    pg_backend_pid() FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND classid::bigint < 2147483648
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""

_POOL_PATIENCE_S = 2.0
"""A pool that has no room for a second client leaves it waiting, and says nothing."""
_REFUSALS = re.compile(
    "authentication failed|no password supplied|pg_hba.conf|does not exist|certificate|"
    "SSL was required|invalid .* value|permission denied"
)
# Whatever the server, the database or the role has as its defaults.
_SETTINGS = {
    "extra_float_digits": "3",
    "default_transaction_isolation": "read committed",
    "statement_timeout": "0",
    "lock_timeout": "0",
    "idle_session_timeout": "0",
    # Until a table is analysed, the planner would sort all the rest of it for each page of a
    # scan. The cost that it then puts on a sort that is needed would start the compiler.
    "enable_sort": "off",
    "jit": "off",
}
_WAITING_FOR_STANDBY = """
    SELECT current_setting('synchronous_standby_names') FROM pg_stat_activity
    WHERE wait_event = 'SyncRep' AND query_start < clock_timestamp() - interval '2 s'
    AND datname = current_database() AND application_name = current_setting('application_name')"""


class StatementFailedError(JournalUnavailableError):
    """The server is well, and refused the statement."""


def read_url(url: str, *, writable: bool) -> tuple[dict[str, Any], str]:
    """libpq's options, and the address without its secrets."""
    # psycopg's messages about a URL quote it, password and all.
    try:
        options: dict[str, Any] = dict(conninfo_to_dict(url))
    except (psycopg.Error, UnicodeError):
        raise BadInputError(
            "the journal's URL must look like postgresql://user@host:5432/database, with any "
            "special character percent-encoded"
        ) from None
    hosts, ports = options.get("host", ""), str(options.get("port", ""))
    if "@" in f"{hosts}{options.get('dbname')}" or not re.fullmatch(r"[\d,]*", ports):
        raise BadInputError(
            "the journal's URL has a bad host or port: percent-encode its password, or set "
            "FOGBROKER_STATE_PASSWORD"
        )
    pairs = zip(hosts.split(","), cycle(ports.split(",")))
    servers = ",".join(f"{host}:{port or 5432}" for host, port in pairs)
    if password := read_secret("FOGBROKER_STATE_PASSWORD"):
        options["password"] = password
    defaults = {"connect_timeout": 5, "application_name": "fogbroker"}
    if writable:
        defaults["target_session_attrs"] = "read-write"
    where = f"postgresql://{servers}/{options.get('dbname', '')}"
    return {**defaults, **options, "client_encoding": "utf8"}, where


class PostgresSession:
    """Statements take turns. The first that fails ends the session, and all that it holds."""

    def __init__(self, connection: psycopg.AsyncConnection[Row], where: str) -> None:
        self.backend = 0
        """The id of the server's process."""
        self.patience_s = PATIENCE_S
        self.failure: JournalUnavailableError | None = None
        self._connection = connection
        self._where = where
        self._turn = asyncio.Lock()

    @classmethod
    async def connect(cls, options: dict[str, Any], where: str) -> "PostgresSession":
        try:
            return cls(await psycopg.AsyncConnection.connect(autocommit=True, **options), where)
        except psycopg.Error as error:
            # Of several hosts, psycopg gives the last one's failure, and then each one's.
            cause = " ".join(str(error).rpartition("All failures were:")[2].split())
            kind = RunFailedError if _REFUSALS.search(cause) else JournalUnavailableError
            raise kind(f"cannot open the journal {where}: {cause}") from None

    async def prepare(self, options: dict[str, Any]) -> None:
        """Refuse a server that cannot keep a journal, and set what the statements rely on."""
        info = self._connection.info
        if info.server_version < 140000:
            raise RunFailedError(f"{self._where} is older than PostgreSQL 14")
        if info.server_version >= 170000:
            await self.set(transaction_timeout="0")
        self.backend = await self.value("SELECT pg_backend_pid()")
        # A pool makes up the id that it gives at the login.
        if self.backend != info.backend_pid:
            await self._refuse_a_shared_backend(options)
        if await self.value("SHOW server_encoding") not in ("UTF8", "SQL_ASCII"):
            raise RunFailedError(
                f"{self._where} cannot hold all text: create it with ENCODING UTF8"
            )
        await self.set(**_SETTINGS)

    async def require_standby(self) -> None:
        """Fail while an earlier session's commit still waits for a synchronous standby.

        Such a session outlives its client, so to try another commit would use up the connections.
        """
        if names := await self.value(_WAITING_FOR_STANDBY):
            raise JournalUnavailableError(
                f"{self._where} commits nothing until its synchronous standby answers "
                f"(synchronous_standby_names = '{names}'): start the standby, or change the setting"
            )

    def require_backend(self, backend: int) -> None:
        if backend != self.backend:
            raise self._pool_error()

    async def set(self, **settings: str) -> None:
        calls = ", ".join(["set_config(?, ?, false)"] * len(settings))
        await self.run(f"SELECT {calls}", [word for pair in settings.items() for word in pair])

    async def value(self, statement: str, *parameters: object) -> Any:
        """The first column of the first row, or None."""
        cursor = await self.run(statement, parameters)
        row = await cursor.fetchone() if cursor.description else None
        return row[0] if row else None

    async def run(self, statement: str, parameters: Sequence[object]) -> psycopg.AsyncCursor[Row]:
        # A cancelled caller must not leave the shared session in the middle of a statement.
        running = asyncio.ensure_future(self._run_alone(statement.replace("?", "%s"), parameters))
        running.add_done_callback(lambda task: task.cancelled() or task.exception())
        return await asyncio.shield(running)

    async def close(self) -> None:
        """At once, whatever a statement is waiting for."""
        closed = JournalUnavailableError(f"there is no connection to {self._where}")
        self.failure = self.failure or closed
        if self._turn.locked():
            self._sever(closed)
        async with self._turn:
            await self._connection.close()

    async def _run_alone(
        self, statement: Any, parameters: Sequence[object]
    ) -> psycopg.AsyncCursor[Row]:
        async with self._turn:
            if self.failure is None:
                watchdog = asyncio.get_running_loop().call_later(self.patience_s, self._give_up)
                try:
                    return await self._connection.execute(statement, parameters)
                except psycopg.Error as error:
                    self.failure = self.failure or self._explain(error)
                finally:
                    watchdog.cancel()
                    if self.failure is not None:
                        await self._connection.close()
            raise type(self.failure)(*self.failure.args)

    def _explain(self, error: psycopg.Error) -> JournalUnavailableError:
        # The first line only: the rest may quote what a client sent.
        cause = str(error).partition("\n")[0] or type(error).__name__
        if isinstance(error, psycopg.OperationalError | psycopg.InternalError):
            return JournalUnavailableError(f"lost {self._where}: {cause}")
        return StatementFailedError(f"cannot use the journal {self._where}: {cause}")

    def _give_up(self) -> None:
        silent = f"{self._where} did not answer within {self.patience_s:g} s"
        self._sever(JournalUnavailableError(silent))

    def _sever(self, failure: JournalUnavailableError) -> None:
        """Make the waiting statement fail.

        To cancel it would not do: a commit that waits for a standby then reports success.
        """
        self.failure = self.failure or failure
        with (
            contextlib.suppress(OSError, psycopg.Error),
            socket.socket(fileno=socket.dup(self._connection.fileno())) as duplicate,
        ):
            duplicate.shutdown(socket.SHUT_RDWR)

    async def _refuse_a_shared_backend(self, options: dict[str, Any]) -> None:
        """A pool in transaction mode lends our process to a second client, or lends us another."""
        # A pool in session mode may have no room for a second client.
        with contextlib.suppress(JournalUnavailableError):
            other = await PostgresSession.connect(options, self._where)
            other.patience_s = _POOL_PATIENCE_S
            try:
                for _ in range(3):
                    if await other.value("SELECT pg_backend_pid()") == self.backend:
                        raise self._pool_error()
                    self.require_backend(await self.value("SELECT pg_backend_pid()"))
            finally:
                await other.close()

    def _pool_error(self) -> RunFailedError:
        return RunFailedError(
            f"{self._where} is a pool in transaction or statement mode, and the journal needs a "
            "session of its own for its locks and settings: connect directly, or set PgBouncer's "
            "pool_mode to session"
        )
