"""The real process on real Kafka, with kcat as the gateway and the node."""

import json
import subprocess

import pytest

from tests.broker.service.raw_client import ledger
from tests.servers.machine import program
from tests.servers.waiting import eventually


class Kcat:
    def __init__(self, kafka, region):
        self._command = [program("kcat", install="kcat"), "-q", "-b", kafka.address]
        self._region = region

    def send(self, topic, key, **message):
        self.send_line(topic, f"{key}|{json.dumps(message)}\n")

    def send_line(self, topic, line):
        command = [*self._command, "-P", "-Z", "-K", "|", "-t", f"fog.{self._region}.{topic}"]
        subprocess.run(command, input=line, text=True, check=True, timeout=60)

    def count(self, topic, request_id):
        command = [*self._command, "-C", "-e", "-t", f"fog.{self._region}.{topic}"]
        return subprocess.check_output(command, text=True, timeout=60).count(f'"{request_id}"')

    def partition(self, topic):
        command = [*self._command, "-L", "-J", "-t", f"fog.{self._region}.{topic}"]
        return json.loads(subprocess.check_output(command, timeout=60))["topics"][0]["partitions"][
            0
        ]

    def wait_for(self, topic, **fields):
        """The key and the value of the first record with these fields."""
        command = [*self._command, "-C", "-e", "-K", "|", "-t", f"fog.{self._region}.{topic}"]

        def matching():
            lines = subprocess.check_output(command, text=True, timeout=60).splitlines()
            records = [
                (key, json.loads(value)) for key, _, value in (x.partition("|") for x in lines)
            ]
            return [record for record in records if fields.items() <= record[1].items()]

        return eventually(matching, what=f"{topic} {fields}")[0]


@pytest.mark.soak
def test_kcat_is_a_gateway_and_a_bad_record_stops_nothing(serve, config, kafka, region):
    service, kcat = serve(config(), kafka=kafka.address), Kcat(kafka, region)
    kcat.send_line("requests", "g|\n|no key\na/b|{}\n")
    kcat.send("status", "near", type="draining")
    kcat.wait_for("nodes.near", type="sync", seq=2)
    kcat.send("requests", "g", request_id="r", deadline_ms=0.01)
    key, grant = kcat.wait_for("decisions", type="granted")
    assert (key, grant["node"]) == ("g", "far")
    assert kcat.wait_for("nodes.far", type="assign")[1]["lease_id"] == grant["lease_id"]
    assert "empty" in kcat.wait_for("decisions", type="error")[1]["message"]
    assert service.metric("fogbroker_invalid_messages_total") == 3

    service.kill()
    kcat.send("requests", "g", type="release", lease_id=grant["lease_id"])
    service.start()
    kcat.wait_for("decisions", type="released")
    assert service.metric("fogbroker_commands_total") == 1


def test_a_new_deployment_does_not_grant_the_old_backlog(serve, config, kafka, region, tmp_path):
    assert serve(config(), kafka=kafka.address).stop() == 0
    kcat = Kcat(kafka, region)
    kcat.send("requests", "g", request_id="old", deadline_ms=0.01)
    service = serve(config(), kafka=kafka.address, state=tmp_path / "new.db")
    kcat.send("requests", "g", request_id="new", deadline_ms=0.01)
    kcat.wait_for("decisions", request_id="new")
    assert [row["request_id"] for row in ledger(service)] == ["new"]


def test_both_transports_serve_one_region(serve, config, kafka, mosquitto, raw_client, region):
    service = serve(config(), mqtt=mosquitto.url, kafka=kafka.address)
    client, kcat = raw_client(mosquitto.port), Kcat(kafka, region)
    kcat.send("status", "near", type="down")
    eventually(lambda: service.metric("fogbroker_ignored_messages_total", reason="wrong_transport"))
    over_mqtt = client.allocate(request_id="r")
    kcat.send("requests", "g", request_id="r", deadline_ms=0.01)
    _, over_kafka = kcat.wait_for("decisions")
    assert (over_mqtt["vmi"], over_kafka["vmi"]) == ("a", "b")
    client.wait_for("nodes/near", lease_id=over_kafka["lease_id"])
    assert client.heard("decisions/g") == [over_mqtt]


@pytest.mark.soak
def test_a_refused_offset_commit_does_not_stop_decisions(serve, config, kafka, region):
    service, kcat = serve(config(), kafka=kafka.address), Kcat(kafka, region)
    group = service.status()["regions"][region]["sessions"]["kafka"]
    # While a group has a member, Kafka refuses commits from anyone else, as in a rebalance.
    joining = [program("kcat", install="kcat"), "-b", kafka.address, "-G", group]
    with subprocess.Popen(
        [*joining, f"fog.{region}.requests"], stdout=subprocess.DEVNULL
    ) as member:
        try:
            eventually(
                lambda: (
                    kcat.send("requests", "g", type="list")
                    or "cannot commit offsets" in service.log()
                )
            )
            kcat.send("requests", "g", request_id="r", deadline_ms=0.01)
            kcat.wait_for("decisions", type="granted")
        finally:
            member.kill()
    assert service.ready()
