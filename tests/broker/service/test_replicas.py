"""Two real processes on real PostgreSQL. benchmarks/service/takeover.py times what this checks."""

from signal import SIGCONT, SIGKILL, SIGSTOP, SIGTERM

import pytest

from tests.broker.service.background_load import BackgroundLoad
from tests.broker.service.conftest import region_text
from tests.servers.postgres import Postgres
from tests.servers.waiting import eventually


def owned(service):
    return service.metric("fogbroker_region_owned")


def busy_owner(replicas):
    """Wait until one of them is deciding, and give it."""
    before = {replica: replica.metric("fogbroker_commands_total") for replica in replicas}
    return eventually(
        lambda: [r for r in replicas if r.metric("fogbroker_commands_total") > before[r] + 30],
        timeout_s=60,
    )[0]


@pytest.mark.parametrize("transport", ["mqtt", pytest.param("kafka", marks=pytest.mark.soak)])
def test_a_standby_takes_over_from_a_stopped_a_killed_and_a_frozen_owner(
    serve, busy, postgres, request, transport
):
    address = (
        request.getfixturevalue("mosquitto").url
        if transport == "mqtt"
        else request.getfixturevalue("kafka").address
    )
    options = {"state": postgres.url, transport: address, "args": ["--takeover-after", "4s"]}
    replicas = [serve(busy, **options) for _ in range(2)]
    assert [owned(replica) for replica in replicas] == [1, 0]
    with BackgroundLoad(busy, f"--{transport}", address) as load:
        for signal in (SIGTERM, SIGKILL, SIGSTOP):
            owner = busy_owner(replicas)
            owner.signal(signal)
            busy_owner([replica for replica in replicas if replica is not owner])
            if signal == SIGSTOP:
                owner.signal(SIGCONT)
                eventually(lambda thawed=owner: thawed.ready() and not owned(thawed))
            else:
                assert owner.wait() == (0 if signal == SIGTERM else -SIGKILL)
                owner.start()
        load.reckon(replicas[0])
    assert postgres.password not in replicas[0].log() + replicas[0].get("/status")[1]


@pytest.mark.soak
def test_losing_postgresql_pauses_decisions_and_loses_none(serve, busy, private, mosquitto):
    postgres = private(Postgres())
    replicas = [serve(busy, state=postgres.url, mqtt=mosquitto.url) for _ in range(2)]
    with BackgroundLoad(busy, "--mqtt", mosquitto.url) as load:
        busy_owner(replicas)
        postgres.kill()
        eventually(lambda: not any(replica.ready() or owned(replica) for replica in replicas))
        postgres.start()
        busy_owner(replicas)
        eventually(lambda: all(replica.ready() for replica in replicas))
        load.reckon(replicas[0])


@pytest.mark.soak
def test_a_restart_of_kafka_loses_nothing(serve, busy, postgres, kafka):
    replicas = [serve(busy, state=postgres.url, kafka=kafka.address) for _ in range(2)]
    with BackgroundLoad(busy, "--kafka", kafka.address) as load:
        owner = busy_owner(replicas)
        kafka.stop()
        try:
            eventually(lambda: not owner.ready())
        finally:
            kafka.start()
        busy_owner(replicas)
        load.reckon(owner)
    assert all(len(r.events()) == len(r.log().splitlines()) for r in replicas)


def test_regions_spread_over_the_replicas(serve, config, region, postgres, mosquitto):
    path = config(more="".join(region_text(f"{region}-{n}") for n in range(3)))
    first, second = (serve(path, state=postgres.url, mqtt=mosquitto.url) for _ in range(2))
    eventually(lambda: (owned(first), owned(second)) == (2, 2))
    assert second.stop() == 0
    eventually(lambda: owned(first) == 4 and first.ready())
