"""A served region that learns, through a real MQTT server."""

import asyncio
import random

import pytest

from broker.config.reader import read_config
from fogwire import Gateway, Granted
from tests.fogcli.in_process import fogbroker

CONFIG = "[regions.learner]\nnodes.edge = { rtt_ms = 0, vmis = { a = 1, b = 2, c = 4 } }\n"


async def ask(url, deadlines_ms):
    async with Gateway(url, "learner", "g", timeout_s=60) as gateway:
        for deadline_ms in deadlines_ms:
            await gateway.quote(999)
            if isinstance(answer := await gateway.allocate(deadline_ms), Granted):
                await gateway.release(answer.lease_id)


@pytest.mark.parametrize("smooth", [False, True])
def test_what_is_learnt_outlasts_the_process_and_reads_back_as_a_table(
    smooth, tmp_path, mosquitto, serve
):
    config, dice = tmp_path / "fog.toml", random.Random(0)
    config.write_text(CONFIG)
    deadlines_ms = [dice.uniform(2, 9) if smooth else dice.choice([7, 10 / 3]) for _ in range(60)]
    service = serve(config, mqtt=mosquitto.url)
    asyncio.run(ask(mosquitto.url, deadlines_ms))
    assert service.stop() == 0

    learnt = fogbroker("demand", "--state", service.state, "--json").json()
    assert (learnt["requests"], learnt["smooth"]) == (60, smooth)
    assert max(learnt["deadlines_ms"]) < 9
    config.write_text(CONFIG + 'policy = "steady"\n' + learnt["toml"])
    pasted = read_config(config)["learner"].demand
    assert pasted.smooth is smooth
    assert pasted.deadlines_ms == pytest.approx(learnt["deadlines_ms"], rel=1e-6 * smooth, abs=0)
    assert fogbroker("audit", "--state", service.state, "--json").json()["differences"] == 0
