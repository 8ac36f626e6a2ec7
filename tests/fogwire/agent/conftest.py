import pytest

from tests.fogwire.agent.site import site_at


@pytest.fixture
async def site(mosquitto, tmp_path):
    async with site_at(mosquitto.url, tmp_path) as site:
        yield site
