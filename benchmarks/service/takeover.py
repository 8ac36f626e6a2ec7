"""How long a region goes unanswered, under load, when its owner among two replicas is lost."""

import time
from pathlib import Path
from signal import SIGKILL, SIGSTOP, SIGTERM, Signals
from statistics import median

from benchmarks.support import driver
from benchmarks.support.harness import (
    IN_FLIGHT,
    REGION,
    report,
    resident_mb,
    scratch,
    service_for,
    write_config,
)
from fogwire.transport.servers import KafkaServer, MqttServer, Server
from tests.servers.kafka import Kafka
from tests.servers.mosquitto import Mosquitto
from tests.servers.postgres import Postgres
from tests.servers.service import Service

TAKEOVER_AFTER_S = 3
LIMITS_S = {SIGTERM: 1, SIGKILL: 1, SIGSTOP: TAKEOVER_AFTER_S + 1}
RATE_PER_S = 500


def takeover() -> None:
    with Postgres() as postgres, Mosquitto() as mosquitto, Kafka() as kafka, scratch() as folder:
        config = write_config(folder)
        for server in (
            MqttServer.from_url(mosquitto.url, {}),
            KafkaServer.from_address(kafka.address, {}),
        ):
            with (
                postgres.database() as database,
                _replica(config, server, database.url) as owner,
                _replica(config, server, database.url) as standby,
            ):
                # Enough that a successor has the most remembered answers to load.
                rates = [
                    driver.flat_out(server, REGION, IN_FLIGHT, commands=10**5) for _ in range(4)
                ]
                rate = median(run.per_s for run in rates)
                report(f"{server.transport}, on PostgreSQL: commands a second", f"{rate:,.0f}")
                moves = sum(r.log().count("owning the region") for r in (owner, standby)) - 1
                figure = f"{server.transport}: false takeovers at full load"
                report(figure, str(moves), "none", moves == 0)
                report(
                    f"{server.transport}: the standby's memory", f"{resident_mb(standby):.0f} MB"
                )
                for signal, limit_s in LIMITS_S.items():
                    gap_s = _longest_wait_s(server, owner, signal, limit_s + 3)
                    figure = f"{server.transport}: longest wait across a {signal.name}"
                    report(figure, f"{gap_s:.2f} s", f"under {limit_s} s", gap_s < limit_s)
                    owner.kill()
                    owner.start()
                    owner, standby = standby, owner


def _replica(config: Path, server: Server, state: str) -> Service:
    replica = service_for(config, server, state)
    replica.command += ["--takeover-after", f"{TAKEOVER_AFTER_S}s"]
    return replica


def _longest_wait_s(server: Server, owner: Service, signal: Signals, seconds: float) -> float:
    strike_at: float | None = time.monotonic() + 2.5

    def strike_once() -> bool:
        nonlocal strike_at
        if strike_at is not None and time.monotonic() > strike_at:
            owner.signal(signal)
            strike_at = None
        return False

    assert owner.metric("fogbroker_region_owned") == 1
    return driver.at_rate(server, REGION, RATE_PER_S, seconds, strike_once).latency_ms(1) / 1000
