"""The journal: what has been decided, kept in SQLite or PostgreSQL."""
