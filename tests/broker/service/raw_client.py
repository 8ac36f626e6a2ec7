"""Gateways and nodes that use none of our code: plain paho, and plain JSON."""

import json
import subprocess
import threading
import uuid

import paho.mqtt.client as paho

from tests.servers.service import FOGBROKER, environment
from tests.servers.waiting import eventually

URGENT_MS, IDLE_MS = 0.01, 1e6


class RawClient:
    def __init__(self, port, region):
        self.region = region
        self._port = port
        self._heard = []
        self.subscribed = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.max_inflight_messages_set(0)
        self._client.reconnect_delay_set(0.1, 0.1)
        channels = [(f"fog/{region}/{last}", 1) for last in ("decisions/+", "nodes/+", "cloud")]
        self._client.on_connect = lambda client, *_: client.subscribe(channels)
        self._client.on_subscribe = lambda *_: self.subscribed.set()
        self._client.on_disconnect = lambda *_: self.subscribed.clear()
        self._client.on_message = lambda _c, _d, message: self._heard.append(
            (message.topic.split("/", 2)[2], json.loads(message.payload))
        )

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        eventually(self.subscribed.is_set)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, payload=None, retain=False, **message):
        payload = json.dumps(message) if payload is None else payload
        return self._client.publish(f"fog/{self.region}/{topic}", payload, 1, retain)

    def heard(self, topic, **fields):
        return [m for at, m in list(self._heard) if at == topic and fields.items() <= m.items()]

    def topics(self):
        """Of all that it has heard, in order."""
        return [topic for topic, _ in list(self._heard)]

    def wait_for(self, topic, count=1, **fields):
        """The `count`-th message on a topic with these fields."""
        found = eventually(
            lambda: self.heard(topic, **fields)[count - 1 :], what=f"{topic} {fields}"
        )
        return found[0]

    def ask(self, gateway="g", **message):
        message.setdefault("request_id", uuid.uuid4().hex)
        topic, mine = f"decisions/{gateway}", {"request_id": message["request_id"]}
        before = len(self.heard(topic, **mine))
        self.publish(f"requests/{gateway}", **message)
        return self.wait_for(topic, before + 1, **mine)

    def allocate(self, deadline_ms=URGENT_MS, **message):
        return self.ask(deadline_ms=deadline_ms, **message)


def fogbroker(*arguments, status=0, env=None):
    """Run a command in a process of its own, and check its exit status."""
    command = [*FOGBROKER, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment(env), timeout=120
    )
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done


def ledger(service):
    return json.loads(fogbroker("ledger", "--state", service.state, "--json").stdout)
