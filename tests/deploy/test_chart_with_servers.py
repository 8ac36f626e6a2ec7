"""The chart with servers that the cluster tests do not have, and its Mosquitto under stress."""

import contextlib
import re
from pathlib import Path, PurePosixPath

import aiomqtt
import pytest
import yaml

from tests.deploy.chart import CHART, containers, one, render, render_shape
from tests.deploy.gateway import ask
from tests.servers.mosquitto import Mosquitto
from tests.servers.waiting import eventually

EXAMPLE = yaml.safe_load((CHART / "files/example-region.yaml").read_text())


def variables_of(pod, secrets, folder):
    """The broker's variables, with the Secrets' files in `folder` and no address for HTTP."""
    (container,) = containers(pod)
    (mount,) = [each for each in container["volumeMounts"] if each["name"] == "secrets"]
    (volume,) = [each for each in pod["spec"]["volumes"] if each["name"] == "secrets"]
    files = {}
    for secret in (source["secret"] for source in volume["projected"]["sources"]):
        for item in secret["items"]:
            (folder / item["path"]).write_text(secrets[secret["name"]][item["key"]])
            files[str(PurePosixPath(mount["mountPath"], item["path"]))] = str(folder / item["path"])

    def value(variable):
        if reference := variable.get("valueFrom", {}).get("secretKeyRef"):
            return secrets[reference["name"]][reference["key"]]
        return files.get(variable["value"], variable["value"])

    return {e["name"]: value(e) for e in container["env"] if e["name"] != "FOGBROKER_HTTP"}


async def test_existing_secrets_reach_secured_servers(
    kafka, postgres, private, authority, serve, tmp_path
):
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
    manifests, config = render(values), tmp_path / "fogbroker.toml"
    config.write_text(one(manifests, "ConfigMap")["data"][config.name])
    pod = one(manifests, "Deployment")["spec"]["template"]
    variables = variables_of(pod, secrets, tmp_path)
    service = serve(config, state=variables["FOGBROKER_STATE"], env=variables)
    for transport in ("mqtt", "kafka"):
        line = f'fogbroker_transport_up{{region="charted",transport="{transport}"}} 1'
        eventually(lambda line=line: line in service.get("/metrics")[1], what=line)
    login = {"username": "a", "password": "b c", "tls_context": authority.client_context(identity)}
    answer = await ask(mosquitto.port, "charted", {"request_id": "a", "deadline_ms": 1}, **login)
    assert answer["type"] == "granted"
    assert not list(tmp_path.glob("*.db"))


@pytest.mark.soak
async def test_a_backlog_of_large_messages_keeps_mosquitto_within_its_memory(private):
    shipped = one(render_shape("default"), "ConfigMap", "mosquitto")["data"]["mosquitto.conf"]
    server = private(LocalMosquitto(settings=re.sub("(?m)^(listener|password).*", "", shipped)))
    for region in "abcd":
        absent = aiomqtt.Client(server.host, server.port, identifier=region, clean_session=False)
        async with absent:
            await absent.subscribe(f"fog/{region}/#", qos=1)
    for region in "abcd":
        # A client that meets the limit may be disconnected.
        with contextlib.suppress(aiomqtt.MqttError):
            async with aiomqtt.Client(server.host, server.port) as gateway:
                for _ in range(2000):
                    await gateway.publish(f"fog/{region}/requests/g", b"x" * 60_000, qos=1)
    assert 64 < server.peak_memory_mib() < 256


class LocalMosquitto(Mosquitto):
    image = None

    def peak_memory_mib(self):
        status = Path(f"/proc/{self._running.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) / 1024
