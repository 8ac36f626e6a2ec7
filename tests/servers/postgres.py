"""PostgreSQL with a password, a standby of it, and PgBouncer before it."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from signal import SIGCONT, SIGINT, SIGQUIT, SIGSTOP, Signals

import psycopg
from psycopg import sql

from tests.servers.machine import LOOPBACK, accepts, program
from tests.servers.server import Server
from tests.servers.waiting import eventually

USERNAME = "fogbroker"
PASSWORD = "postgres-test-password"


@dataclass(frozen=True)
class Database:
    port: int
    name: str
    username: str = USERNAME
    password: str = PASSWORD

    @property
    def url(self) -> str:
        return f"postgresql://{self.username}:{self.password}@{LOOPBACK}:{self.port}/{self.name}"

    @property
    def url_without_password(self) -> str:
        return f"postgresql://{self.username}@{LOOPBACK}:{self.port}/{self.name}"


class Postgres(Server):
    """`url` is a database of its own, and `database()` lends further ones."""

    image = "postgres:17"
    stop_signal = SIGINT
    # The immediate shutdown: no checkpoint, and recovery at the next start. SIGKILL would leave
    # the backends running.
    kill_signal = SIGQUIT

    def __init__(self) -> None:
        super().__init__()
        self.url = Database(self.port, "postgres").url
        self._numbers = itertools.count(1)

    @contextmanager
    def database(self) -> Iterator[Database]:
        database = Database(self.port, f"test_{next(self._numbers)}")
        self._execute("CREATE DATABASE {}", database.name)
        try:
            yield database
        finally:
            self._execute("DROP DATABASE {} WITH (FORCE)", database.name)

    def set(self, name: str, value: str) -> None:
        """Change one of the server's settings, and wait until it holds."""
        with psycopg.connect(self.url, autocommit=True) as connection:
            alter = sql.SQL("ALTER SYSTEM SET {} = {}").format(sql.Identifier(name), value)
            connection.execute(alter)
            connection.execute("SELECT pg_reload_conf()")
        eventually(lambda: self.query("SELECT current_setting(%s)", name) == [(value,)])

    def query(self, statement: str, *parameters: object) -> list[tuple]:
        with psycopg.connect(self.url, autocommit=True) as connection:
            cursor = connection.execute(statement, parameters)
            return cursor.fetchall() if cursor.description else []

    def _execute(self, statement: str, name: str) -> None:
        with psycopg.connect(self.url, autocommit=True) as connection:
            connection.execute(sql.SQL(statement).format(sql.Identifier(name)))

    def _prepare(self) -> None:
        self._write("password", PASSWORD)
        initdb = [self._program("initdb"), "--pgdata=data", "--no-sync", "--no-locale", "-EUTF8"]
        if self._image:
            # The image's entry point gives initdb the passwd entry that an arbitrary user lacks.
            script = (
                "source docker-entrypoint.sh; docker_init_database_dir; "
                "echo 'host all all all scram-sha-256' >>data/pg_hba.conf"
            )
            variables = [f"POSTGRES_USER={USERNAME}", f"POSTGRES_PASSWORD={PASSWORD}"]
            self._run(["env", "PGDATA=data", *variables, "bash", "-c", script])
        else:
            self._run([*initdb, "--auth=scram-sha-256", "--pwfile=password", "-U", USERNAME])

    def _command(self) -> Sequence[str]:
        listen = ["-h", self._bind, "-p", str(self.port), "-k", ""]
        return [self._program("postgres"), "-D", "data", *listen]

    def _answers(self, new_log: str) -> bool:
        return "database system is ready to accept connections" in new_log

    def _program(self, name: str) -> str:
        if self._image:
            return name
        versions = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        return program(name, install="Docker, or the package postgresql", also_in=tuple(versions))


class Primary(Postgres):
    """Never in a container, so that its standby can reach it and its processes can be signalled."""

    image = None

    @contextmanager
    def frozen(self) -> Iterator[None]:
        sessions = self.query(
            "SELECT pid FROM pg_stat_activity WHERE application_name = 'fogbroker'"
        )

        def signal(number: Signals) -> None:
            self.signal(number)
            for (pid,) in sessions:
                with suppress(ProcessLookupError):
                    os.kill(pid, number)

        signal(SIGSTOP)
        try:
            yield
        finally:
            signal(SIGCONT)


class Standby(Postgres):
    """A hot standby that streams from `primary` under the name `standby`."""

    image = None

    def __init__(self, primary: Primary) -> None:
        super().__init__()
        self._primary = primary

    def promote(self) -> None:
        assert self.query("SELECT pg_promote()") == [(True,)]

    def _prepare(self) -> None:
        source = f"--dbname={self._primary.url}?application_name=standby"
        flags = ["--pgdata=data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        self._run([self._program("pg_basebackup"), source, *flags])

    def _answers(self, new_log: str) -> bool:
        return "database system is ready to accept" in new_log


def url_of(*servers: Postgres) -> str:
    hosts = ",".join(f"{LOOPBACK}:{server.port}" for server in servers)
    return f"postgresql://{USERNAME}:{PASSWORD}@{hosts}/postgres"


class PgBouncer(Server):
    """`url` leads to the database through a pool of this mode."""

    def __init__(self, database: Database, mode: str, **settings: object) -> None:
        super().__init__()
        self.url = Database(self.port, database.name).url
        self._database = database
        self._settings = {"pool_mode": mode, **settings}

    def _prepare(self) -> None:
        self._write("users.txt", f'"{USERNAME}" "{PASSWORD}"\n')
        settings = {
            "listen_addr": LOOPBACK,
            "listen_port": self.port,
            "unix_socket_dir": "",
            "auth_type": "scram-sha-256",
            "auth_file": "users.txt",
            **self._settings,
        }
        lines = ["[databases]", f"* = host={LOOPBACK} port={self._database.port}", "[pgbouncer]"]
        lines += [f"{name} = {value}" for name, value in settings.items()]
        self._write("pgbouncer.ini", "\n".join(lines) + "\n")

    def _command(self) -> Sequence[str]:
        return [program("pgbouncer", install="pgbouncer"), "pgbouncer.ini"]

    def _answers(self, new_log: str) -> bool:
        return accepts(self.port)
