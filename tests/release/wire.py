"""Gateways and nodes that know only the released topics, and use none of our code."""

import json
import threading

import paho.mqtt.client as paho

from tests.servers.machine import LOOPBACK
from tests.servers.waiting import TIMEOUT_S, eventually


class Wire:
    """Hears everything that the broker publishes, in every region."""

    def __init__(self, mosquitto):
        self._port = mosquitto.port
        self._heard = []
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_message = lambda _client, _data, message: self._heard.append(
            (message.topic, json.loads(message.payload))
        )

    def __enter__(self):
        subscribed = threading.Event()
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.connect(LOOPBACK, self._port)
        self._client.subscribe([(f"fog/+/{end}", 1) for end in ("decisions/+", "nodes/+", "cloud")])
        self._client.loop_start()
        eventually(subscribed.is_set)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, message):
        self._client.publish(topic, json.dumps(message), qos=1).wait_for_publish(TIMEOUT_S)

    def heard(self, topic, **fields):
        return [m for at, m in list(self._heard) if at == topic and fields.items() <= m.items()]

    def topics(self):
        return sorted({topic for topic, _ in list(self._heard)})

    def wait_for(self, topic, after=0, **fields):
        """The first message with these fields, not counting the first `after` of them."""
        return eventually(lambda: self.heard(topic, **fields)[after:], what=f"{topic} {fields}")[0]

    def ask(self, region, gateway, message):
        topic, request_id = f"fog/{region}/decisions/{gateway}", message["request_id"]
        earlier = len(self.heard(topic, request_id=request_id))
        self.publish(f"fog/{region}/requests/{gateway}", message)
        return self.wait_for(topic, earlier, request_id=request_id)
