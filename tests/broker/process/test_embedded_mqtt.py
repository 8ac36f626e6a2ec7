import aiomqtt

from broker.process.embedded_mqtt import embedded_server


async def test_a_retained_message_goes_only_to_those_who_subscribe_to_it():
    async with embedded_server(0) as server, aiomqtt.Client(server.host, server.port) as first:
        await first.subscribe("notice", qos=1)
        await first.publish("notice", b"kept", qos=1, retain=True)
        await anext(first.messages)
        async with aiomqtt.Client(server.host, server.port) as second:
            await second.subscribe("own", qos=1)
            await second.publish("own", b"mine", qos=1)
            assert (await anext(second.messages)).payload == b"mine"
            await second.subscribe("notice", qos=1)
            assert (await anext(second.messages)).payload == b"kept"
