"""The baseline: a service that parses a request and publishes one reply, and does nothing else.

On MQTT it uses gmqtt, the fastest of the Python clients, and on Kafka aiokafka, as fogbroker does.
Both use msgspec and uvloop, and overlap their replies.
"""

import asyncio
import sys
from typing import Any

import gmqtt
import msgspec
import uvloop
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from gmqtt.mqtt.constants import MQTTv311

REGION = "echo"
READY = "ready"


class _Request(msgspec.Struct):
    request_id: str


class _Reply(msgspec.Struct, tag="declined"):
    request_id: str
    reason: str


_decode, _encode = msgspec.json.Decoder(_Request).decode, msgspec.json.Encoder().encode


def _reply(payload: bytes) -> bytes:
    return _encode(_Reply(_decode(payload).request_id, "echo"))


async def _over_mqtt(host: str, port: int) -> None:
    def answer(client: Any, topic: str, payload: bytes, *_: object) -> int:
        client.publish(topic.replace("/requests/", "/decisions/"), _reply(payload), qos=1)
        return 0

    client = gmqtt.Client(REGION)
    client.on_message = answer
    client.on_subscribe = lambda *_: print(READY, flush=True)
    await client.connect(host, port, version=MQTTv311)
    client.subscribe(f"fog/{REGION}/requests/+", qos=1)
    await asyncio.Future()


async def _over_kafka(address: str) -> None:
    consumer = AIOKafkaConsumer(f"fog.{REGION}.requests", bootstrap_servers=address)
    producer = AIOKafkaProducer(bootstrap_servers=address, enable_idempotence=True)
    async with consumer, producer:
        await consumer.seek_to_end()
        print(READY, flush=True)
        while True:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                for record in records:
                    await producer.send(f"fog.{REGION}.decisions", _reply(record.value), record.key)


if __name__ == "__main__":
    transport, address = sys.argv[1:]
    host, _, port = address.removeprefix("mqtt://").partition(":")
    uvloop.run(_over_mqtt(host, int(port)) if transport == "mqtt" else _over_kafka(address))
