"""Telling a journal from its backups and migrations, which keep its id."""

import contextlib
from hashlib import blake2b
from pathlib import Path

from broker.journal.database import Database


def copy_name(database: Database) -> str:
    """The same for every replica and every restart. It shows no path, since clients may read it."""
    # Replicas may reach one PostgreSQL database by different addresses, so only its name counts.
    place = database.where.rpartition("/")[2]
    if database.kind == "sqlite":
        with contextlib.suppress(OSError, RuntimeError):
            place += f":{Path(database.where).expanduser().stat().st_ino}"
    return blake2b(f"{database.kind}:{place}".encode(errors="replace"), digest_size=4).hexdigest()
