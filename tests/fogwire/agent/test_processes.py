import sys

from tests.servers.machine import run

MANY = """
import asyncio, contextlib, os, pathlib, resource
from fogwire.agent.processes import Processes

async def main():
    resource.setrlimit(resource.RLIMIT_NOFILE, (40, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    processes = Processes(os.getcwd(), pathlib.Path(), 1)
    async with processes, contextlib.AsyncExitStack() as stack:
        for size in range(0, 200_000, 10_000):
            command = ["sh", "-c", "ulimit -n" if size % 20_000 else "cat > /dev/null; ulimit -n"]
            running = processes.running(command, os.environ, bytes(size + 1))
            one = await stack.enter_async_context(running)
            assert await one.exit_status == 0
            assert one.has_read_input() == (size % 20_000 == 0)

asyncio.run(main())
"""


def test_processes_outnumber_the_soft_limit_on_files_keep_it_and_show_if_they_read(tmp_path):
    assert run(sys.executable, "-c", MANY, cwd=tmp_path).split() == ["40"] * 20
