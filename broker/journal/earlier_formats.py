"""Reading a journal of an earlier format without upgrading it."""

from broker.journal.migrations import ADDED_COLUMNS, current_format, derived_broken_at
from broker.journal.schema import ANNOUNCEMENTS, DELETIONS, ESTIMATES, MINUTES, SPANS

_ADDED_TABLES = {ANNOUNCEMENTS: 2, ESTIMATES: 2, DELETIONS: 2, SPANS: 3, MINUTES: 3}


def in_format(
    statement: str, found: int, qualifier: str = "", hint: str = "NOT MATERIALIZED"
) -> str:
    """A query of today's tables, made to read a journal of format `found` as if it were upgraded.

    Each table that the format lacks, or has fewer columns of, is hidden behind a subquery of its
    name. Views would do the same, but cannot be created on a standby or by a role that only reads.
    """
    if found == current_format():
        return statement
    lacking: dict[str, dict[str, str]] = {}
    for later in range(found + 1, current_format() + 1):
        for table, added in ADDED_COLUMNS.get(later, {}).items():
            lacking.setdefault(table, {}).update({c: _default(c, d) for c, d in added.items()})
    if found == 2:
        lacking["fog_leases"]["broken_at"] = f"{derived_broken_at(qualifier)} AS broken_at"
    queries = {
        table: f"SELECT *, {', '.join(columns.values())} FROM {qualifier}{table}"
        for table, columns in lacking.items()
    }
    for new, since in _ADDED_TABLES.items():
        if found < since:
            blanks = ", ".join(_default(column, "TEXT") for column in new.record.__struct_fields__)
            queries[new.name] = f"SELECT {blanks} WHERE FALSE"
    hidden = [f"{name} AS {hint} ({q})" for name, q in queries.items() if name in statement]
    if not hidden:
        return statement
    first, rest = statement.split(None, 1)
    return f"WITH {', '.join(hidden)}" + (f", {rest}" if first == "WITH" else f" {statement}")


def _default(column: str, definition: str) -> str:
    kind, _, value = definition.partition(" NOT NULL DEFAULT ")
    return f"CAST({value or 'NULL'} AS {kind}) AS {column}"
