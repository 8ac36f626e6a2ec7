"""The baseline: a service that parses a request and publishes one reply, and does nothing else.

It runs on the same client libraries and event loop as fogbroker, and overlaps its replies.
"""

import asyncio
import json
import socket
import sys

import aiomqtt
import uvloop
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

REGION = "echo"
READY = "ready"


def _reply(payload: bytes) -> bytes:
    request_id = json.loads(payload)["request_id"]
    return json.dumps({"type": "declined", "request_id": request_id, "reason": "echo"}).encode()


async def _over_mqtt(host: str, port: int) -> None:
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    client = aiomqtt.Client(host, port, socket_options=no_delay, max_inflight_messages=0)
    client.pending_calls_threshold = sys.maxsize
    async with client, asyncio.TaskGroup() as replies:
        await client.subscribe(f"fog/{REGION}/requests/+", 1)
        print(READY, flush=True)
        async for message in client.messages:
            topic = message.topic.value.replace("/requests/", "/decisions/")
            replies.create_task(client.publish(topic, _reply(message.payload), 1))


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
