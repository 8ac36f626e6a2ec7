import asyncio
import contextlib

from fogwire import Holding, Node
from fogwire.agent.processes import Running
from fogwire.agent.settings import read_settings
from fogwire.agent.start_faults import StartFaults
from fogwire.agent.workers import Workers
from tests.servers.waiting import eventually_async


async def test_a_burst_of_leases_is_started_one_at_a_time_and_skips_those_that_end(tmp_path):
    begun, may_finish = [], asyncio.Semaphore(0)

    class SlowToStart:
        @contextlib.asynccontextmanager
        async def running(self, _command, environ, _task):
            begun.append(environ["FOG_VMI"])
            await may_finish.acquire()
            yield Running(asyncio.Future(), lambda: True)

    (path := tmp_path / "node.toml").write_text('region = "plant"\nname = "a"\nrun = ["true"]')
    settings, node = read_settings(path), Node("mqtt://127.0.0.1:1", "plant", "a")
    workers = Workers(settings, SlowToStart(), node, StartFaults(settings, lambda: None))
    for vmi in "abc":
        workers.start(Holding(lease_id=vmi, vmi=vmi, gateway="g", request_id=vmi, deadline_ms=1))
    assert await eventually_async(lambda: begun) == ["a"]
    workers.stop("b")
    may_finish.release()
    await eventually_async(lambda: begun == ["a", "c"])
    may_finish.release()
    await workers.stop_all()
