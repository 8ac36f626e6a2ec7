import pytest

from broker.journal.choose_database import database_at


@pytest.fixture
def state(request, tmp_path):
    """SQLite, unless the test is marked `on_both`."""
    if getattr(request, "param", "sqlite") == "sqlite":
        return str(tmp_path / "books.db")
    return request.getfixturevalue("postgres").url


@pytest.fixture
async def database(state):
    async with database_at(state, writable=True) as opened:
        yield opened
