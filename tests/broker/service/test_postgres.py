"""The real process, on a PostgreSQL whose standby is absent or promoted, and behind PgBouncer."""

import time
from signal import SIGCONT, SIGKILL, SIGSTOP

import pytest

from tests.broker.service.background_load import BackgroundLoad
from tests.broker.service.test_replicas import busy_owner, owned
from tests.servers.postgres import PgBouncer, Postgres, Primary, Standby, url_of
from tests.servers.waiting import eventually

WAITING = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
IN_STEP = "SELECT pid FROM pg_stat_replication WHERE sync_state = 'sync'"


def test_a_first_start_without_the_standby_answers_http_and_stops_when_told(
    serve, config, private, mosquitto
):
    postgres = private(Postgres())
    postgres.set("synchronous_standby_names", "absent")
    service = serve(config(), state=postgres.url, mqtt=mosquitto.url, wait=False)
    eventually(lambda: postgres.query(WAITING) and service.get("/readyz")[0] == 503)
    assert service.stop(timeout_s=5) == 0


@pytest.mark.soak
@pytest.mark.parametrize("loaded", [False, True])
def test_no_replica_is_ready_while_the_standby_is_away(serve, busy, private, mosquitto, loaded):
    primary = private(Primary())
    standby = private(Standby(primary))
    primary.set("synchronous_standby_names", "standby")
    replicas = [serve(busy, state=primary.url, mqtt=mosquitto.url) for _ in range(2)]

    def lose_the_standby():
        standby.stop()
        began = time.monotonic()
        eventually(
            lambda: all("synchronous standby" in r.get("/readyz")[1] for r in replicas),
            timeout_s=15,
        )
        print(f"Both named the standby after {time.monotonic() - began:.1f} s")
        assert [replica.metric("fogbroker_journal_up") for replica in replicas] == [0, 0]
        assert replicas[1].stop(timeout_s=5) == 0
        standby.start()
        replicas[1].start()
        eventually(lambda: replicas[0].ready() and sum(map(owned, replicas)) == 1)

    if not loaded:
        lose_the_standby()
        return
    with BackgroundLoad(busy, "--mqtt", mosquitto.url) as load:
        busy_owner(replicas)
        lose_the_standby()
        busy_owner(replicas)
        load.reckon(replicas[0])


@pytest.mark.soak
def test_an_owner_stops_when_told_while_its_commit_is_stuck(serve, busy, private, mosquitto):
    postgres = private(Postgres())
    service = serve(busy, state=postgres.url, mqtt=mosquitto.url)
    with BackgroundLoad(busy, "--mqtt", mosquitto.url) as load:
        busy_owner([service])
        postgres.set("synchronous_standby_names", "absent")
        eventually(lambda: postgres.query(WAITING))
        assert service.stop(timeout_s=5) == 0
        postgres.set("synchronous_standby_names", "")
        service.start()
        load.reckon(service)


@pytest.mark.soak
def test_promoting_the_synchronous_standby_under_load_loses_nothing(
    serve, busy, private, mosquitto
):
    primary = private(Primary())
    standby = private(Standby(primary))
    primary.set("synchronous_standby_names", "standby")
    eventually(lambda: primary.query(IN_STEP))
    replicas = [serve(busy, state=url_of(standby, primary), mqtt=mosquitto.url) for _ in range(2)]
    with BackgroundLoad(busy, "--mqtt", mosquitto.url) as load:
        busy_owner(replicas)
        primary.kill()
        eventually(lambda: not any(replica.ready() for replica in replicas), timeout_s=15)
        standby.promote()
        busy_owner(replicas)
        eventually(lambda: all(replica.ready() for replica in replicas))
        load.reckon(replicas[0])


@pytest.mark.soak
def test_replicas_take_over_through_pgbouncer_in_session_mode(
    serve, busy, postgres, private, mosquitto
):
    pool = private(PgBouncer(postgres, "session"))
    options = {"state": pool.url, "mqtt": mosquitto.url, "args": ["--takeover-after", "3s"]}
    replicas = [serve(busy, **options) for _ in range(2)]
    with BackgroundLoad(busy, "--mqtt", mosquitto.url) as load:
        for signal in (SIGSTOP, SIGKILL):
            owner = busy_owner(replicas)
            owner.signal(signal)
            busy_owner([replica for replica in replicas if replica is not owner])
            owner.signal(SIGCONT)
            if signal == SIGSTOP:
                eventually(lambda thawed=owner: thawed.ready() and not owned(thawed))
        load.reckon(owner)


@pytest.mark.soak
def test_a_pool_in_transaction_mode_ends_the_start(serve, config, postgres, private, mosquitto):
    pool = private(PgBouncer(postgres, "transaction"))
    service = serve(config(), state=pool.url, mqtt=mosquitto.url, wait=False)
    assert service.wait() == 1
    assert "pool_mode to session" in service.log()


@pytest.mark.soak
def test_it_stops_when_told_while_postgresql_is_frozen(serve, config, private, mosquitto):
    postgres = private(Primary())
    running = serve(config(), state=postgres.url, mqtt=mosquitto.url)
    with postgres.frozen():
        starting = serve(config(), state=postgres.url, mqtt=mosquitto.url, wait=False)
        eventually(lambda: "did not answer" in running.get("/readyz")[1], timeout_s=15)
        eventually(lambda: starting.get("/readyz")[0] == 503)
        assert [service.stop(timeout_s=5) for service in (running, starting)] == [0, 0]
