"""The shell's client commands: ask, quote, renew, release, leases, evict and watch."""

import asyncio
import json
import sys

import pytest
import typer.main

from fogcli.main import app
from fogwire import Gateway
from fogwire.protocol.topics import Address
from fogwire.transport.link import LinkOptions
from fogwire.transport.reconnecting_link import ReconnectingLink, server_at
from fogwire.transport.server_flags import addresses
from tests.fogcli.shell import finished, started
from tests.fogwire.region import DECLINED_MS, GRANTED_MS, Served, new_region


@pytest.fixture
async def region(mosquitto, tmp_path):
    async with Served(tmp_path, mosquitto.url, settings='lease_ttl = "5m"') as served:
        yield served


@pytest.fixture
def shell(mosquitto, region):
    def run(*words):
        env = {"FOGBROKER_MQTT": mosquitto.url}
        return asyncio.to_thread(finished, *words, "--region", region.name, env=env)

    return run


async def test_a_lease_is_asked_for_listed_renewed_and_released(shell, region):
    asked = await shell("ask", "--deadline-ms", GRANTED_MS, "--task", '{"job": 7}', "--json")
    lease_id = json.loads(asked.stdout)["lease_id"]
    assert region.leases[lease_id].task == '{"job":7}'
    assert lease_id in (await shell("leases")).stdout
    assert (await shell("renew", lease_id)).stdout.startswith(f"renewed {lease_id}")
    assert (await shell("release", lease_id)).stdout == f"released {lease_id}\n"
    assert not region.leases
    assert (await shell("renew", lease_id)).returncode == 1


async def test_a_quote_takes_nothing(shell, region):
    assert (await shell("quote", "--deadline-ms", GRANTED_MS)).stdout.startswith("quoted edge-1/a")
    assert not region.leases


async def test_a_decline_is_an_answer_and_no_failure(shell):
    result = await shell("ask", "--deadline-ms", DECLINED_MS)
    code, message, fastest = result.stdout.splitlines()
    assert (code, result.returncode) == ("declined: deadline_infeasible", 0)
    assert message.startswith("No VMI in service answers within 0.001 ms")
    assert fastest == "fastest free VMI: 0.3 ms"


async def test_the_price_that_a_decline_prints_is_enough(shell):
    asked = ("--deadline-ms", GRANTED_MS, "--avoid", "edge-1", "--prefer", "price", "--max-price")
    price = (await shell("quote", *asked, 0)).stdout.partition("with --prefer price: ")[2].strip()
    assert (await shell("ask", *asked, price)).stdout.startswith("granted edge-2/a")


@pytest.mark.parametrize("by", ["id", "vmi"])
async def test_an_operator_ends_one_stuck_lease_and_its_gateway_is_told(
    mosquitto, shell, region, by
):
    async with (
        Gateway(mosquitto.url, region.name, "robot") as gateway,
        gateway.lease(GRANTED_MS) as kept,
        gateway.lease(GRANTED_MS) as stuck,
    ):
        which = [stuck.lease_id] if by == "id" else ["--vmi", stuck.vmi]
        assert (await shell("evict", "--node", stuck.node, *which)).returncode == 0
        assert await stuck.wait_revoked() == "node_released"
        assert list(region.leases) == [kept.lease_id]
        assert region.state.nodes[stuck.node].state == "up"


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("release nothing", 1, "unknown_lease"),
        ("evict nothing --node edge-1", 1, "holds no such lease"),
        ("evict nothing --node edge-9 --timeout 0.2", 1, "no answer for node edge-9"),
        ("ask --deadline-ms 1 --task {", 2, "--task must be JSON"),
        ("ask --deadline-ms 1 --gateway a/b", 2, "cannot name a gateway"),
    ],
)
async def test_a_failure_names_its_cause(shell, words, status, cause):
    result = await shell(*words.split())
    assert result.returncode == status
    assert cause in result.stderr


def test_no_answer_is_a_failure(mosquitto):
    flags = f"--mqtt {mosquitto.url} --region {new_region()} --deadline-ms 1 --timeout 0.2"
    result = finished("quote", *flags.split())
    assert result.returncode == 1
    assert "no answer from region" in result.stderr


async def watched(mosquitto, payloads, *flags):
    name = new_region()
    words = ("watch", "--mqtt", mosquitto.url, "--region", name, "--count", len(payloads), *flags)
    with started(*words) as process:
        assert process.stderr.readline().startswith("watching")
        async with ReconnectingLink(
            server_at(mosquitto.url), LinkOptions(), on_deliveries=list
        ) as connection:
            connection.publish([(Address(name, "requests", "robot"), each) for each in payloads])
        return process.communicate()[0].splitlines()


async def test_watch_prints_a_json_object_for_each_message(mosquitto):
    sound, broken = map(json.loads, await watched(mosquitto, [b'{"a":\n1}', b"\xff"], "--json"))
    assert (sound["channel"], sound["name"], sound["message"]) == ("requests", "robot", {"a": 1})
    assert broken["unreadable"] == "\ufffd"


async def test_what_is_watched_cannot_steer_the_terminal(mosquitto):
    payloads = [b"\x1b[2J\nforged", '{"task": "\\u001b[2J\x9b"}'.encode(), b"[" * 50_000]
    lines = await watched(mosquitto, payloads)
    assert [line.isprintable() and " requests  robot " in line for line in lines] == [True] * 3


@pytest.mark.parametrize(
    ("mqtt", "kafka", "flags", "chosen"),
    [
        (None, None, [], {"mqtt": "mqtt://127.0.0.1:1883"}),
        (None, "k:1", [], {"kafka": "kafka://k:1"}),
        ("m:1", "k:1", [], {"mqtt": "mqtt://m:1", "kafka": "kafka://k:1"}),
        ("m:1", "k:1", ["--kafka=k:1"], {"kafka": "kafka://k:1"}),
    ],
)
def test_a_flag_overrides_the_other_transports_variable(monkeypatch, mqtt, kafka, flags, chosen):
    monkeypatch.setattr(sys, "argv", ["fogbroker", *flags])
    assert addresses(mqtt, kafka) == chosen


def test_every_command_that_takes_a_server_takes_a_topic_prefix():
    flags = {
        name: {flag for parameter in command.params for flag in parameter.opts}
        for name, command in typer.main.get_command(app).commands.items()
    }
    assert {name for name in flags if "--mqtt" in flags[name]} == {
        name for name in flags if "--topic-prefix" in flags[name]
    }


async def test_the_commands_speak_under_a_prefix(mosquitto, tmp_path):
    flags = ("--mqtt", mosquitto.url, "--topic-prefix", "a/b/c", "--json")
    async with Served(tmp_path, server_at(mosquitto.url, "a/b/c")) as served:
        ask = ("ask", "--deadline-ms", GRANTED_MS, "--region", served.name, *flags)
        asked = await asyncio.to_thread(finished, *ask)
        assert json.loads(asked.stdout)["type"] == "granted"
