import asyncio
import json
import re
from functools import reduce

import jsonschema
import pytest
from msgspec.structs import replace

from fogwire import Gateway, Node, RequestError
from fogwire.asyncapi import document
from fogwire.gateways.calls import Call, Caller
from fogwire.messages import AnnouncedVmi, Cancel, Cordon, ReportReady, Uncordon, Up
from fogwire.operators.tap import tap
from fogwire.protocol.codec import encode
from fogwire.protocol.topics import Address
from fogwire.transport.choose_link import link_to
from fogwire.transport.link import LinkOptions
from fogwire.transport.reconnecting_link import server_at
from tests.fogwire.region import DECLINED_MS, GRANTED_MS, Served
from tests.servers.machine import CHECKOUT
from tests.servers.waiting import eventually_async

TEXT = (CHECKOUT / "docs/asyncapi.json").read_text()
DOCUMENT = json.loads(TEXT)
CHANNELS = ("requests", "decisions", "nodes", "status", "cloud")


def resolve(reference):
    return reduce(dict.__getitem__, reference.split("/")[1:], DOCUMENT)


def matches(topic, message):
    """The names of the messages that the document allows this one to be."""
    return [
        name
        for channel in DOCUMENT["channels"].values()
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", channel["address"].replace(".", r"\.")), topic)
        for name, entry in channel["messages"].items()
        if jsonschema.Draft7Validator(
            resolve(entry["$ref"])["payload"] | {"components": DOCUMENT["components"]}
        ).is_valid(message)
    ]


def test_a_prefix_begins_every_address():
    def addresses(prefix):
        return [channel["address"] for channel in document(prefix)["channels"].values()]

    starts = [address.partition("{region}")[0] for address in addresses("acme/site-1")]
    assert starts == ["acme/site-1/"] * 5 + ["acme.site-1."] * 5
    assert len(addresses("only mqtt")) == 5


def test_the_document_is_current():
    assert document() == DOCUMENT, "run: python -m fogwire.asyncapi > docs/asyncapi.json"


def test_every_reference_leads_somewhere():
    references = re.findall(r'"\$ref": "(.*?)"', TEXT)
    assert references
    assert all(resolve(reference) for reference in references)


def test_a_request_with_no_type_is_an_allocate():
    assert matches("fog/r/requests/g", {"request_id": "1", "deadline_ms": 5}) == ["Allocate"]


@pytest.mark.parametrize(
    "message",
    [{"request_id": "1"}, {"request_id": "", "deadline_ms": 5}, {"type": "up"}, {"type": "renew"}],
)
def test_what_the_broker_would_refuse_does_not_validate(message):
    assert matches("fog/r/requests/g", message) == []


async def say_everything(url, region):
    async with Node(url, region, "edge-1") as node, Gateway(url, region, "robot") as gateway:
        await node.wait_synced()
        await gateway.quote(GRANTED_MS)
        await gateway.allocate(DECLINED_MS, task=[1], max_price=2)
        kept = await gateway.allocate(GRANTED_MS, task={"job": 1})
        await gateway.renew(kept.lease_id)
        await gateway.leases()
        async with link_to(server_at(url), LinkOptions()) as link:
            slow = Up(vmis={vmi: AnnouncedVmi(processing_ms=9) for vmi in "ab"})
            fast = Up(vmis={vmi: AnnouncedVmi(processing_ms=0.2) for vmi in "ab"})
            starting = replace(fast, reports_ready=True)
            for status in (Cordon(), Uncordon(), slow, starting):
                link.publish([(Address(region, "status", "edge-1"), encode(status))])
            await link.drain()
        while getattr(await gateway.quote(GRANTED_MS), "node", None) != "edge-1":
            await asyncio.sleep(0.05)
        async with gateway.lease(GRANTED_MS) as lease:
            async with link_to(server_at(url), LinkOptions()) as link:
                ready = encode(ReportReady(lease_id=lease.lease_id))
                link.publish([(Address(region, "status", "edge-1"), ready)])
                await link.drain()
            node.release(lease.lease_id)
            await lease.wait_revoked()
        await gateway.release(kept.lease_id)
        with pytest.raises(RequestError):
            await gateway.release("never granted")
        caller = Caller(server_at(url), region, "other", lambda _: None)
        async with caller.connection:
            await caller.complete(Call(Cancel(request_id="1")))
        node.drain()


async def test_real_traffic_of_every_kind_validates_as_exactly_one_message(mosquitto, tmp_path):
    heard = []
    settings = 'open_fleet = true\ncloud_fallback = true\nlease_ttl = "5m"'
    async with (
        Served(tmp_path, mosquitto.url, settings=settings) as region,
        tap(mosquitto.url, region.name, CHANNELS, heard.extend),
    ):
        await say_everything(mosquitto.url, region.name)
        await eventually_async(lambda: any(b'"down"' in each.payload for each in heard))
    names = [matches(each.address.mqtt_topic, json.loads(each.payload)) for each in heard]
    assert {len(found) for found in names} == {1}
    assert {name for (name,) in names} == DOCUMENT["components"]["messages"].keys()
