import pytest

from fogwire.errors import SettingsError
from fogwire.protocol.topics import check_gateway_name, is_gateway_name
from fogwire.transport.servers import KafkaServer, MqttServer


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("mqtt://localhost", "mqtt://localhost:1883"),
        ("localhost:1884", "mqtt://localhost:1884"),
        ("mqtts://localhost", "mqtts://localhost:8883"),
        ("mqtt://ann:s3cret@[::1]:1", "mqtt://[::1]:1"),
        ("ws://localhost", "ws://localhost:80/mqtt"),
        ("WSS://localhost/a/b?token=s3cret", "wss://localhost:443/a/b"),
    ],
)
def test_an_mqtt_url_is_shown_without_its_secret(url, shown):
    server = MqttServer.from_url(url, {})
    assert str(server) == shown
    assert "s3cret" not in repr(server)


@pytest.mark.parametrize(
    ("read", "address", "variables", "cause"),
    [
        (MqttServer.from_url, "http://ann:s3cret@host", {}, "must look like mqtt://"),
        (MqttServer.from_url, "mqtt://ann:s3cret/x@host", {}, "bad host or port"),
        (MqttServer.from_url, "mqtt://h", {"MQTT_PASSWORD": "s3cret"}, "needs FOGBROKER_MQTT_USER"),
        (MqttServer.from_url, "mqtt://h", {"MQTT_PASSWORD_FILE": "absent"}, "cannot read absent"),
        (MqttServer.from_url, "mqtt://h", {"MQTT_CA_FILE": "ca.pem"}, "TLS is off"),
        (MqttServer.from_url, "mqtts://h", {"MQTT_CA_FILE": "absent"}, "cannot use absent"),
        (MqttServer.from_url, "ws://h", {"MQTT_ALPN": "mqtt"}, "ALPN is set but TLS is off"),
        (MqttServer.from_url, "h", {"MQTT_KEEPALIVE_S": "30s"}, "KEEPALIVE_S must be a whole"),
        (MqttServer.from_url, "h", {"MQTT_MAX_IN_FLIGHT": "0"}, "from 1 to 10000"),
        (MqttServer.from_url, "h", {"MQTT_CLIENT_ID": "a*b"}, "only at the end"),
        (MqttServer.from_url, "h", {"MQTT_WILL": "maybe"}, "true or false"),
        (MqttServer.from_url, "h", {"TOPIC_PREFIX": "a/#"}, "cannot hold '#'"),
        (MqttServer.from_url, "h", {"TOPIC_PREFIX": "$SYS"}, "for the server"),
        (KafkaServer.from_address, "h:1", {"TOPIC_PREFIX": "a:b"}, "cannot hold ':'"),
        (KafkaServer.from_address, "host", {}, "must look like host:port"),
        (KafkaServer.from_address, "ann:s3cret@host:1", {}, "must look like host:port"),
        (KafkaServer.from_address, "h:1", {"KAFKA_TLS": "maybe"}, "true or false"),
        (KafkaServer.from_address, "h:1", {"KAFKA_PASSWORD": "s3cret"}, "FOGBROKER_KAFKA_SASL"),
        (KafkaServer.from_address, "h:1", {"KAFKA_SASL": "plain"}, "SASL needs"),
    ],
)
def test_a_bad_setting_is_named_and_its_secret_is_not(read, address, variables, cause):
    with pytest.raises(SettingsError, match=cause) as refusal:
        read(address, {f"FOGBROKER_{name}": value for name, value in variables.items()})
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize("name", ["", "a/b", "+", "a#", "a\0", "a\n", "\uffff", "é" * 65])
def test_a_gateway_name_must_be_one_topic_level(name):
    assert is_gateway_name("00:1A:2b é" + "x" * 117)
    with pytest.raises(SettingsError, match="cannot name a gateway"):
        check_gateway_name(name)
