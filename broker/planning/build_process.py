"""Searching for the best plans without holding up decisions.

A thread would share the interpreter with the event loop and slow every answer, so a service that
is serving searches in another process. Run as a program, this module is that process.
"""

import asyncio
import contextlib
import os
import pickle
import sys

from broker.config.model import RegionConfig
from broker.errors import BadInputError, RunFailedError
from broker.planning.plans import build_plan
from policy.price_plan import PricePlan


async def build_apart(regions: list[RegionConfig]) -> list[PricePlan]:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        env={**os.environ, "OMP_NUM_THREADS": "1"},
    )
    try:
        output, errors = await process.communicate(pickle.dumps(regions))
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    if process.returncode:
        cause = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise RunFailedError(f"building the tables failed ({cause or process.returncode})")
    built: list[PricePlan] | BadInputError = await asyncio.to_thread(pickle.loads, output)
    if isinstance(built, BadInputError):
        raise built
    return built


def _build_for_parent() -> None:
    if hasattr(os, "nice"):
        os.nice(5)
    built: list[PricePlan] | BadInputError
    try:
        built = [build_plan(region) for region in pickle.load(sys.stdin.buffer)]
    except BadInputError as error:
        built = error
    pickle.dump(built, sys.stdout.buffer)


if __name__ == "__main__":
    _build_for_parent()
