"""The service on the very command, variables and files that the chart renders."""

import contextlib
import json
import re
from pathlib import Path
from signal import SIGTERM

import aiomqtt
import pytest
import yaml

from fogwire import Gateway, LinkRefusedError, MqttServer
from tests.deploy.chart import CHART, one, render, render_shape
from tests.deploy.cluster import cluster
from tests.deploy.gateway import ask
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import http_get
from tests.servers.waiting import eventually

EXAMPLE = yaml.safe_load((CHART / "files/example-region.yaml").read_text())
REQUEST = {"request_id": "first", "deadline_ms": 1}


async def test_the_default_release_answers_and_remembers_across_a_new_pod():
    with cluster(render_shape("default")) as pods:
        pods.deploy("mosquitto")
        broker = pods.deploy("broker")
        grant = await pods.ask(**REQUEST)
        assert grant["type"] == "granted"
        assert grant["expires_at"]

        assert broker.end(SIGTERM, 30) == 0
        pods.deploy("broker")
        again = await pods.ask(**REQUEST)
        assert again["lease_id"] == grant["lease_id"]


@pytest.mark.parametrize("login", [{}, {"username": "fogbroker", "password": "guess"}])
async def test_the_charts_mosquitto_needs_its_password(login):
    with cluster(render_shape("default")) as pods:
        pods.deploy("mosquitto")
        with pytest.raises(aiomqtt.MqttCodeError):
            await ask(pods.ports["mqtt"], "example", REQUEST, **login)


async def test_each_user_has_its_whole_password_and_only_its_own_topics():
    users = {"gateway.robot": "ab:9Xq7long\n", "gateway.other": "-x y", "nodes.agent": "pass"}
    agent = (
        'region = "plant"\nrtt_ms = 0\n[vmis.a]\nprocessing_ms = 1\naddress = "http://{host}:81"'
    )
    values = {
        "topicPrefix": "acme/fog",
        "regions": {"plant": {"open_fleet": True}},
        "mosquitto": {"usersSecret": {"name": "users"}},
        "fognode": {
            **{"enabled": True, "config": agent, "username": "agent"},
            "passwordSecret": {"name": "users", "key": "nodes.agent"},
        },
    }
    with cluster(render(values), secrets={"users": users}) as pods:
        for component in ("mosquitto", "broker", "fognode"):
            pods.deploy(component)
        status = f"http://127.0.0.1:{pods.ports['http']}/status"
        eventually(lambda: json.loads(http_get(status)[1])["regions"]["plant"]["prices"])

        def gateway(name, user, password, timeout_s=60):
            server = MqttServer(
                host="127.0.0.1", port=pods.ports["mqtt"], username=user, password=password
            )
            return Gateway(server, "plant", name, timeout_s=timeout_s, topic_prefix="acme/fog")

        with pytest.raises(LinkRefusedError):
            await gateway("robot", "robot", "ab").__aenter__()
        async with gateway("robot", "other", "-x y", timeout_s=0.3) as impostor:
            with pytest.raises(TimeoutError):
                await impostor.allocate(5)
        async with gateway("robot", "robot", "ab:9Xq7long") as robot:
            assert await robot.leases() == []
            grant = await robot.allocate(5)
            await robot.release(grant.lease_id)
    assert (grant.node, grant.address) == ("worker-1", "http://127.0.0.1:81")


def test_an_upgrade_of_the_regions_reaches_the_running_pod():
    with cluster(render_shape("default")) as pods:
        pods.deploy("mosquitto")
        pods.deploy("broker")
        pods.upgrade(render({"regions": {"example": EXAMPLE, "added": EXAMPLE}}))
        metrics = f"http://127.0.0.1:{pods.ports['http']}/metrics"
        eventually(lambda: 'fogbroker_region_owned{region="added"} 1' in http_get(metrics)[1])


def test_the_test_pod_and_the_load_job_succeed():
    load_test = {"enabled": True, "rate": "50/s", "duration": "1s", "extraArgs": ["--json"]}
    manifests = render({"loadTest": load_test})
    with cluster(manifests) as pods:
        pods.deploy("mosquitto")
        pods.deploy("broker")
        assert pods.complete(one(manifests, "Pod", "test")).startswith("quoted")
        log = pods.complete(one(manifests, "Job", "load")["spec"]["template"])
    result, _ = json.JSONDecoder().raw_decode(log, log.index("{"))
    assert result["granted"] > 0
    assert result["lost"] == 0


async def test_existing_secrets_reach_secured_servers(kafka, postgres, private, authority):
    mosquitto = private(Mosquitto(tls=authority, client_certificates=True, passwords={"a": "b c"}))
    identity = authority.issue("a")
    secrets = {
        "mqtt": {"password": "b c", "ca.crt": authority.ca_file.read_text()},
        "identity": {
            "tls.crt": identity.cert_file.read_text(),
            "tls.key": identity.key_file.read_text(),
        },
        "kafka": {"password": kafka.password, "ca.crt": kafka.authority.ca_file.read_text()},
        "database": {"url": postgres.url_without_password, "password": postgres.password},
    }
    values = {
        "replicaCount": 2,
        "regions": {"charted": EXAMPLE},
        "mqtt": {
            "url": mosquitto.url,
            "username": "a",
            "passwordSecret": {"name": "mqtt"},
            "caSecret": {"name": "mqtt"},
            "certificateSecret": {"name": "identity"},
        },
        "kafka": {
            "bootstrapServers": kafka.sasl_tls_address,
            "tls": True,
            "sasl": "SCRAM-SHA-512",
            "username": kafka.username,
            "passwordSecret": {"name": "kafka"},
            "caSecret": {"name": "kafka"},
        },
        "postgresql": {"urlSecret": {"name": "database"}, "passwordSecret": {"name": "database"}},
    }
    login = {"username": "a", "password": "b c", "tls_context": authority.client_context(identity)}
    with cluster(render(values), secrets=secrets) as pods:
        pods.deploy("broker")
        metrics = f"http://127.0.0.1:{pods.ports['http']}/metrics"
        for transport in ("mqtt", "kafka"):
            line = f'fogbroker_transport_up{{region="charted",transport="{transport}"}} 1'
            eventually(lambda line=line: line in http_get(metrics)[1], what=line)
        answer = await ask(mosquitto.port, "charted", REQUEST, **login)
    assert answer["type"] == "granted"


@pytest.mark.soak
async def test_a_backlog_of_large_messages_keeps_mosquitto_within_its_memory():
    manifests = render({"mosquitto": {"passwordSecret": {"name": "login"}}})
    with cluster(manifests, secrets={"login": {"password": "secret"}}) as pods:
        server = pods.deploy("mosquitto")
        login = {"port": pods.ports["mqtt"], "username": "fogbroker", "password": "secret"}
        for region in "abcd":
            absent = aiomqtt.Client("127.0.0.1", identifier=region, clean_session=False, **login)
            async with absent:
                await absent.subscribe(f"fog/{region}/#", qos=1)
        for region in "abcd":
            # A client that meets the limit may be disconnected.
            with contextlib.suppress(aiomqtt.MqttError):
                async with aiomqtt.Client("127.0.0.1", **login) as gateway:
                    for _ in range(2000):
                        await gateway.publish(f"fog/{region}/requests/g", b"x" * 60_000, qos=1)
        status = Path(f"/proc/{server.pid}/status").read_text()
        assert 64 < int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) / 1024 < 256
