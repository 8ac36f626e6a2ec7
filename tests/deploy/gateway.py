"""A gateway that uses none of the project's code."""

import asyncio
import json

import aiomqtt

from tests.servers.machine import LOOPBACK


async def ask(port, region, *requests, gateway="gateway", **login):
    """Sends each request in turn, and returns the answers."""
    answers = []
    async with aiomqtt.Client(LOOPBACK, port, **login) as client, asyncio.timeout(30):
        await client.subscribe(f"fog/{region}/decisions/{gateway}", qos=1)
        for request in requests:
            await client.publish(f"fog/{region}/requests/{gateway}", json.dumps(request), qos=1)
            answers.append(json.loads((await anext(client.messages)).payload))
    return answers
