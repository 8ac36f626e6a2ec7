"""A `BlockingGateway` that is left open when its program forks or ends."""

import subprocess
import sys
import textwrap

import pytest

from fogwire import BlockingGateway
from tests.fogwire.region import new_region, write_config
from tests.servers.service import Service

PRELUDE = """
import atexit, gc, multiprocessing, os, sys, threading, time
from fogwire import BlockingGateway, LinkError

def connect(name="robot"):
    return BlockingGateway(*sys.argv[1:], name, timeout_s=60)

def leasing():
    with connect() as gateway, gateway.lease(1) as lease:
        yield lease

def keeping():
    with connect() as gateway, gateway.keep(1) as kept, kept.use() as lease:
        yield lease
"""

LEFT_OPEN = {
    "in a generator": "held = leasing(); assert next(held)",
    "keeping, in a generator": "held = keeping(); assert next(held)",
    "never left": "block = connect().__enter__().lease(1); assert block.__enter__()",
    "on a daemon thread": """
        taken = threading.Event()
        def hold():
            for lease in keeping():
                taken.set()
                lease.wait_revoked()
        threading.Thread(target=hold, daemon=True).start()
        taken.wait()
    """,
    "for a handler of the program's own": """
        gateway = connect()
        atexit.register(lambda: gateway.release(grant.lease_id) or gateway.__exit__())
        grant = gateway.__enter__().allocate(1)
    """,
    "for the collector, on the gateway's own thread": """
        gc.disable()
        gateway = connect()
        def holding():
            with gateway, gateway.lease(1) as lease:
                yield lease
        cycle = [holding()]
        assert next(cycle[0])
        cycle.append(cycle)
        del cycle
        gateway._thread.call_plain(gc.collect)
    """,
}

FORKS = """
def refuses(call):
    try:
        call()
    except LinkError as error:
        return "fork" in str(error)

def child():
    assert refuses(gateway.leases) and refuses(lease.wait_revoked)
    assert refuses(kept.use().__enter__)
    with connect("child") as own:
        assert own.leases() == []
    gc.collect()

with connect() as gateway, gateway.lease(1) as lease, gateway.keep(1, wait_s=60) as kept:
    for work in (lambda: None, child):
        if not (pid := os.fork()):
            work()
            sys.exit()
        assert os.waitpid(pid, 0)[1] == 0
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0
    assert {each.lease_id for each in gateway.leases()} == {lease.lease_id, kept.lease.lease_id}
"""


@pytest.fixture(scope="module")
def region(mosquitto, tmp_path_factory):
    name = new_region()
    with Service(write_config(tmp_path_factory.mktemp("ends"), name), mqtt=mosquitto.url):
        yield name


@pytest.mark.parametrize("script", [*LEFT_OPEN.values(), FORKS], ids=[*LEFT_OPEN, "forked"])
def test_the_program_ends_quietly_and_holds_nothing(mosquitto, region, script):
    code = PRELUDE + textwrap.dedent(script)
    # Later Pythons warn of any fork beside a thread.
    command = [
        sys.executable,
        "-W",
        "ignore::DeprecationWarning",
        "-c",
        code,
        mosquitto.url,
        region,
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert (result.returncode, result.stderr) == (0, "")
    with BlockingGateway(mosquitto.url, region, "robot", timeout_s=60) as gateway:
        assert gateway.leases() == []
