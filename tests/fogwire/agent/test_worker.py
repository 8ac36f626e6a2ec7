"""When a worker is ready, and what follows when it fails to start."""

import os
import sys
from signal import SIGKILL

import pytest

from fogwire import Gateway
from tests.fogwire.agent.site import RUN, VMI
from tests.fogwire.region import GRANTED_MS
from tests.servers.machine import free_port
from tests.servers.waiting import eventually_async

LISTENER = """
import os, socket, time
open("waiting", "w").close()
while not os.path.exists("go"):
    time.sleep(0.01)
listener = socket.create_server(("127.0.0.1", int(os.environ["FOG_ADDRESS"].rpartition(":")[2])))
time.sleep(120)
"""


def listening(run, timeout_s=60):
    vmi = VMI.replace("new:1", f"127.0.0.1:{free_port()}")
    return f'ready_when = "listening"\nstart_timeout_s = {timeout_s}\nrun = {run!r}\n{vmi}'


async def fails(site, gateway=None, task=None):
    grant = await (gateway or site.gateway).allocate(GRANTED_MS, task=task)
    assert grant.node == "new"
    revoked = await site.tells("revoked", grant)
    assert revoked["cause"] == "failed"
    return revoked["detail"]


async def test_a_lease_is_ready_only_once_its_worker_listens(site):
    (site.folder / "listener.py").write_text(LISTENER)
    await site.start(listening([sys.executable, "-S", "listener.py"]))
    grant = await site.gateway.allocate(GRANTED_MS)
    await eventually_async((site.folder / "waiting").exists)
    assert (await site.gateway.renew(grant.lease_id)).starting
    (site.folder / "go").touch()
    await site.tells("ready", grant)


@pytest.mark.parametrize(
    ("run", "timeout_s", "fault"),
    [
        (["sleep", "120"], 0.2, "the worker did not listen at http://127.0.0.1:"),
        (["true"], 60, "the worker ended with status 0 before it listened"),
    ],
)
async def test_a_worker_that_never_listens_takes_its_vmi_off_sale(site, run, timeout_s, fault):
    await site.start(listening(run, timeout_s))
    assert (await fails(site)).startswith(fault)
    assert site.faults()["only"].startswith(fault)


async def test_a_program_that_goes_missing_is_off_sale_until_it_is_back(site):
    (program := site.folder / "work").write_text("#!/bin/sh\nexec sleep 120\n")
    program.chmod(0o755)
    await site.start(f'run = ["./work"]\n{VMI}')
    program.rename(moved := site.folder / "moved")
    assert await fails(site) == "cannot start './work': No such file or directory"
    assert (await site.gateway.quote(GRANTED_MS)).node == "edge-1"
    moved.rename(program)
    await site.sells("new")
    assert not site.faults()
    await site.tells("ready", await site.gateway.allocate(GRANTED_MS))


async def test_a_worker_that_fails_before_it_reads_its_task_is_the_nodes_fault(site):
    await site.start(f'run = ["sh", "absent.sh"]\n{VMI}')
    assert (await fails(site, task={"job": 7})).startswith("the worker ended with status")
    assert list(site.faults()) == ["only"]


async def test_a_worker_that_has_never_worked_and_fails_with_no_task_is_the_nodes_fault(site):
    await site.start(f'run = ["sh", "-c", "read task; exit 3"]\n{VMI}')
    assert await fails(site) == "the worker ended with status 3"
    assert list(site.faults()) == ["only"]


async def test_one_gateways_bad_task_takes_no_vmi_but_two_gateways_failures_do(site):
    await site.start()
    for _ in range(4):
        assert await fails(site, task="bad") == "the worker ended with status 3"
    assert not site.faults()
    async with Gateway(site.address, site.region.name, "other", timeout_s=60) as other:
        # A success in between clears the VMI.
        await site.tells("revoked", await other.allocate(GRANTED_MS, task="brief"))
        await fails(site, other, "bad")
    assert not site.faults()
    await fails(site, task="bad")
    assert site.faults() == {"only": "the worker ended with status 3"}


async def test_a_worker_that_is_killed_is_released_and_its_vmi_stays_on_sale(site):
    await site.start(f"{RUN}\n{VMI}")
    grant = await site.gateway.allocate(GRANTED_MS)
    os.kill((await site.worker())["pids"][0], SIGKILL)
    revoked = await site.tells("revoked", grant)
    assert (revoked["cause"], revoked["detail"]) == ("failed", "the worker ended by signal 9")
    assert (await site.gateway.quote(GRANTED_MS)).node == "new"
