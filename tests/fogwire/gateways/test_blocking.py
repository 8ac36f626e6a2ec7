import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fogwire import BlockingGateway, LinkError, RequestError
from tests.broker.service.raw_client import RawClient, ledger
from tests.fogwire.region import DECLINED_MS, GRANTED_MS, new_region, write_config
from tests.servers.machine import free_port
from tests.servers.mosquitto import Mosquitto
from tests.servers.service import Service
from tests.servers.waiting import eventually

HOLDER = """
import sys, time
from fogwire import BlockingGateway
with BlockingGateway(*sys.argv[1:], "robot", timeout_s=60) as gateway, gateway.lease(1) as lease:
    print(lease.lease_id, flush=True)
    time.sleep(600)
"""


@pytest.fixture(scope="module")
def region(mosquitto, tmp_path_factory):
    name = new_region()
    config = write_config(tmp_path_factory.mktemp("blocking"), name, "open_fleet = true")
    with Service(config, mqtt=mosquitto.url):
        yield name


@pytest.fixture
def gateway(mosquitto, region):
    threads = set(threading.enumerate())
    with BlockingGateway(mosquitto.url, region, "robot", timeout_s=60) as client:
        yield client
        assert client.leases() == []
    assert set(threading.enumerate()) <= threads


def test_it_has_the_calls_of_the_async_gateway(gateway):
    assert gateway.quote(GRANTED_MS, max_price=0).reason == "over_max_price"
    grant = gateway.allocate(GRANTED_MS, request_id="mine", prefer="price")
    assert gateway.leases() == [grant] == [gateway.allocate(1, request_id="mine", prefer="price")]
    assert gateway.renew(grant.lease_id).lease_id == grant.lease_id
    gateway.release(grant.lease_id)
    with pytest.raises(RequestError, match="unknown_lease"):
        gateway.release("never granted")
    with gateway.lease(DECLINED_MS) as outcome:
        assert (bool(outcome), outcome.reason) == (False, "deadline_infeasible")


def test_threads_share_it_and_an_exception_releases(gateway):
    def work(_):
        with pytest.raises(ZeroDivisionError), gateway.lease(GRANTED_MS) as lease:
            lease_ids.add(lease.lease_id) or 1 / 0

    lease_ids = set()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, range(20)))
    assert len(lease_ids) == 20


def test_a_holder_learns_that_it_is_degraded_and_revoked(gateway, mosquitto, region):
    heard = []
    with (
        RawClient(mosquitto.port, region) as node,
        gateway.lease(
            GRANTED_MS,
            on_degraded=lambda lease: heard.append(gateway.renew(lease.lease_id).degraded_ms),
            on_revoked=lambda lease: heard.append(lease.revoked),
        ) as lease,
    ):
        assert lease.wait_degraded(0) is None
        node.publish(f"status/{lease.node}", type="up", vmis={lease.vmi: {"processing_ms": 4.9}})
        assert lease.wait_degraded(60) == 5
        eventually(lambda: heard == [5])
        node.publish(f"status/{lease.node}", type="release", lease_id=lease.lease_id)
        assert lease.wait_revoked(60) == "node_released"
        eventually(lambda: heard == [5, "node_released"])
        node.publish(
            f"status/{lease.node}", type="up", vmis={v: {"processing_ms": 0.2} for v in "ab"}
        )
        eventually(lambda: getattr(gateway.quote(GRANTED_MS), "node", None) == lease.node)


def test_ctrl_c_releases(gateway, mosquitto, region):
    command = [sys.executable, "-c", HOLDER, mosquitto.url, region]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background would pass on that it ignores the signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as holder:
        try:
            lease_id = holder.stdout.readline().strip()
            assert [each.lease_id for each in gateway.leases()] == [lease_id]
            holder.send_signal(signal.SIGINT)
            assert holder.communicate(timeout=60)[1].strip().endswith("KeyboardInterrupt")
        finally:
            holder.kill()


def test_a_server_that_is_not_there_leaves_no_thread():
    threads = set(threading.enumerate())
    gateway = BlockingGateway(f"mqtt://localhost:{free_port()}", "plant", "robot")
    with pytest.raises(LinkError), gateway:
        pass
    with pytest.raises(LinkError, match="use it in `with`"):
        gateway.leases()
    assert set(threading.enumerate()) <= threads


def test_over_websockets_and_a_prefix_a_short_lease_outlasts_a_sleep_and_a_restart(
    private, serve, tmp_path
):
    url, prefix = private(Mosquitto(websockets=True)).websocket_url, "acme/site-1/fog"
    config = write_config(tmp_path, "plant", 'lease_ttl = "2s"')
    service = serve(config, mqtt=url, args=["--topic-prefix", prefix])
    gateway = BlockingGateway(url, "plant", "robot", timeout_s=60, topic_prefix=prefix)
    with gateway, gateway.lease(GRANTED_MS) as lease:
        # The holder's own sleep is what is tested.
        time.sleep(5)
        service.kill()
        service.start()
        eventually(lambda: service.metric("fogbroker_commands_total") and not lease.overdue)
        assert lease.revoked is None
    assert [row["end_reason"] for row in ledger(service)] == ["released"]
