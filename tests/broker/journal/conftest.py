import pytest

from broker.journal.choose_database import database_at


@pytest.fixture(params=["sqlite", "postgresql"])
def state(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "a journal?#%.db")
    return request.getfixturevalue("postgres").url


@pytest.fixture
async def database(state):
    async with database_at(state, writable=True) as opened:
        yield opened
