import asyncio

import pytest

from fogwire.agent.settings import read_settings
from fogwire.agent.start_faults import StartFaults


@pytest.fixture
async def pauses(monkeypatch):
    """Each pause that was begun, with a function that ends it."""
    begun = []

    def call_later(pause_s, function, *arguments):
        begun.append((pause_s, lambda: function(*arguments)))

    monkeypatch.setattr(asyncio.get_running_loop(), "call_later", call_later)
    return begun


@pytest.fixture
def faults(tmp_path):
    (tmp_path / "work").touch(0o755)
    (path := tmp_path / "node.toml").write_text('region = "plant"\nname = "a"\nrun = ["./work"]')
    return StartFaults(read_settings(path), lambda: None)


async def test_the_pause_doubles_up_to_a_limit_and_a_success_resets_it(faults, pauses):
    for _ in range(9):
        faults.failed("a", "vision", "broken", None)
        assert faults.faults() == {"a": {"vision": "broken"}}
        pauses[-1][1]()
        assert not faults.faults()
    faults.worked("a", "vision")
    faults.failed("a", "vision", "broken", None)
    assert [pause_s for pause_s, _ in pauses] == [4, 8, 16, 32, 64, 128, 256, 300, 300, 4]


async def test_after_a_pause_one_gateway_alone_still_withdraws_nothing(faults, pauses):
    for gateway in ("first", "second"):
        faults.failed("a", "vision", "broken", gateway)
    pauses[-1][1]()
    faults.failed("a", "vision", "broken", "first")
    assert not faults.faults()


async def test_no_lease_is_spent_on_a_program_that_is_still_missing(faults, pauses, tmp_path):
    (tmp_path / "work").unlink()
    faults.failed("a", "vision", "broken", None)
    pauses[-1][1]()
    assert faults.faults() == {"a": {"vision": "there is no program './work'"}}
