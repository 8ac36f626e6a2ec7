"""A gateway that uses none of the project's code."""

import asyncio
import json

import aiomqtt

from tests.servers.machine import LOOPBACK


async def ask(port, region, request, gateway="gateway", **login):
    async with aiomqtt.Client(LOOPBACK, port, **login) as client, asyncio.timeout(30):
        await client.subscribe(f"fog/{region}/decisions/{gateway}", qos=1)
        await client.publish(f"fog/{region}/requests/{gateway}", json.dumps(request), qos=1)
        async for message in client.messages:
            answer = json.loads(message.payload)
            # After a restart, an earlier answer may be published again.
            if answer.get("request_id") == request["request_id"]:
                break
    return answer
