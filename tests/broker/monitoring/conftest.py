import pytest

from tests.broker.monitoring.plant import CONFIG, Plant
from tests.broker.service.raw_client import RawClient
from tests.servers.mosquitto import Mosquitto


@pytest.fixture
def empty_plant(serve, private, tmp_path):
    config, mosquitto = tmp_path / "fogbroker.toml", private(Mosquitto())
    config.write_text(CONFIG)
    service = serve(config, mqtt=mosquitto.url)
    return Plant(service, private(RawClient(mosquitto.port, "plant")))


@pytest.fixture
def plant(empty_plant):
    return empty_plant.open()
