import uuid

import pytest

from fogwire.protocol.topics import ANY, Address
from fogwire.transport.servers import KafkaServer, MqttServer


@pytest.fixture(params=["mqtt", "kafka"])
def server(request):
    if request.param == "mqtt":
        return MqttServer.from_url(request.getfixturevalue("mosquitto").url, {})
    return KafkaServer.from_address(request.getfixturevalue("kafka").address, {})


@pytest.fixture
def region():
    return uuid.uuid4().hex


@pytest.fixture
def requests():
    return Address(uuid.uuid4().hex, "requests", ANY)
