"""Choosing the database that suits `--state`. Only the driver that it needs is imported."""

import re

from broker.errors import BadInputError
from broker.journal.database import TAKEOVER_AFTER_S, Database


def database_at(
    state: str, *, writable: bool, takeover_after_s: float = TAKEOVER_AFTER_S
) -> Database:
    """The database that `--state` names, not yet open."""
    if "://" in state:
        from broker.journal.postgres import PostgresDatabase

        return PostgresDatabase(state, writable=writable, takeover_after_s=takeover_after_s)
    if re.search(r"(^|\s)(host|dbname|user|password)\s*=", state):
        # As a file's name it would be logged, password and all, and give each replica its own.
        raise BadInputError("give PostgreSQL's address as a URL: postgresql://user@host/database")
    from broker.journal.sqlite import SqliteDatabase

    return SqliteDatabase(state, writable=writable)
