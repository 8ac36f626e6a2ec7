import asyncio
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from broker.monitoring.metric_families import Scrape
from broker.monitoring.time_slicing import PacedAnswer


async def test_a_long_answer_lets_the_loop_turn_and_is_shared_but_never_stale():
    state, builds, turns = ["old"], [], set()

    def build():
        builds.append(state[0])
        for _ in range(10):
            until_s = time.thread_time() + 0.001
            while time.thread_time() < until_s:
                pass
            turns.add(len(state))
            yield
        return builds[-1].encode()

    answer = PacedAnswer(build)
    first = asyncio.create_task(answer.get())
    while not builds:
        await asyncio.sleep(0)
    state[0] = "new"
    later = asyncio.gather(*(answer.get() for _ in range(50)))
    while not first.done():
        state.append("a turn of the loop")
        await asyncio.sleep(0)
    assert len(turns) > 2
    assert (await first, set(await later), builds) == (b"old", {b"new"}, ["old", "new"])


async def test_a_failed_answer_is_built_again():
    results = iter([None, b"whole"])

    def build():
        yield
        return next(results) or 1 / 0

    answer = PacedAnswer(build)
    with pytest.raises(ZeroDivisionError):
        await answer.get()
    assert await answer.get() == b"whole"


def test_metrics_written_in_parts_read_as_one_family():
    scrape = Scrape()
    for number in range(175):
        scrape.add("node_up", number, "plant", f"n{number}")
    text = scrape.text().decode()
    [family] = [f for f in text_string_to_metric_families(text) if f.name == "fogbroker_node_up"]
    assert [sample.value for sample in family.samples] == list(range(175))
