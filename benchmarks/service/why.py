"""`fogbroker why`, in a journal of a million decisions."""

import asyncio
import os
import subprocess
import time

import msgspec
from msgspec.structs import replace

from benchmarks.support.harness import REGION, report, scratch, write_config
from broker.allocator.allocator import Allocator, random_lease_id
from broker.allocator.commands import Configure, FromGateway
from broker.allocator.events import LeaseEnded
from broker.allocator.records import Decline, Lease
from broker.config.model import RegionConfig
from broker.config.reader import read_config
from broker.journal.batch import Batch
from broker.journal.choose_database import database_at
from broker.journal.database import Write
from broker.journal.journal import Journal
from broker.journal.schema import DECLINES, LEASES, RegionRow
from broker.planning.plans import build_quick_plan
from fogwire.messages import Allocate, Cancel
from tests.servers.postgres import Postgres
from tests.servers.service import FOGBROKER, environment

DECISIONS = 1_000_000
TARGET_S = 2.0
_PAGE = 5_000
_QUESTIONS = {
    "an old decline": (["declined"], 0),
    "a lease in the middle": ([f"request-{DECISIONS // 2 + 1}"], 0),
    "an id that is not there": (["unknown"], 1),
    "a gateway that asked only at first": (["--gateway", "quiet"], 0),
}


def why() -> None:
    with Postgres() as postgres, scratch() as folder:
        config = read_config(write_config(folder))[REGION]
        for kind, state in (("SQLite", str(folder / "why.db")), ("PostgreSQL", postgres.url)):
            asyncio.run(fill(state, config))
            for question, (arguments, status) in _QUESTIONS.items():
                wall_s, cpu_s = min(_ask(state, arguments, status) for _ in range(3))
                value = f"{wall_s:.2f} s, {cpu_s:.2f} s of CPU"
                report(f"{kind}: {question}", value, f"{TARGET_S:g} s", wall_s < TARGET_S)


async def fill(state: str, config: RegionConfig) -> None:
    """Two real decisions, and then copies. Three in four are leases, whose rows are the longer."""
    allocator = Allocator(Configure(config, build_quick_plan(config)), now := time.time())
    events = [
        event
        for message in (
            Allocate(request_id="granted", deadline_ms=0.6),
            Allocate(request_id="declined", deadline_ms=0.001),
            Cancel(request_id="granted"),
        )
        for event in allocator.handle(FromGateway("mqtt", "quiet", message), now)
    ]
    [lease] = [event.lease for event in events if isinstance(event, LeaseEnded)]
    [decline] = [event for event in events if isinstance(event, Decline)]
    async with database_at(state, writable=True) as database:
        await database.share_out([REGION])
        epoch, progress = (await Journal(database).claim(REGION)).epoch, allocator.progress()
        await database.write([Batch(1, events).as_write(REGION, epoch, progress, {}, {})])
        for first in range(0, DECISIONS, _PAGE):
            leases: list[Lease] = []
            declines: list[Decline] = []
            serial = progress.serial
            for number in range(first, first + _PAGE):
                who = {"gateway": f"gateway-{number % 1000}", "request_id": f"request-{number}"}
                if number % 4:
                    ids = {"serial": serial + 1, "end_serial": (serial := serial + 2)}
                    leases.append(replace(lease, lease_id=random_lease_id(), **who, **ids))
                else:
                    declines.append(replace(decline, serial=(serial := serial + 1), **who))
            progress = replace(progress, serial=serial)
            row = RegionRow(REGION, epoch, msgspec.json.encode(progress).decode(), "{}")
            await database.write([Write(row, {LEASES: leases, DECLINES: declines}, {})])


def _ask(state: str, arguments: list[str], status: int) -> tuple[float, float]:
    """The whole command's time, and its own process's share of a processor."""
    command, began = [*FOGBROKER, "why", *arguments, "--state", state], time.monotonic()
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdout=quiet, stderr=quiet, env=environment()) as process:
        _, outcome, usage = os.wait4(process.pid, 0)
    assert os.waitstatus_to_exitcode(outcome) == status
    return time.monotonic() - began, usage.ru_utime + usage.ru_stime
