from types import SimpleNamespace

import pytest

from loadgen.load.ramp import ramp


def carrying(capacity_per_s, **above):
    async def run_at(rate_per_s):
        passed = rate_per_s <= capacity_per_s
        flags = {"interrupted": False, "is_faulty": False, "fell_behind": False}
        return SimpleNamespace(passed=passed, **flags | ({} if passed else above))

    return run_at


@pytest.mark.parametrize("capacity_per_s", [3, 99, 100, 777, 43_210])
async def test_the_highest_rate_is_found_to_within_a_tenth(capacity_per_s):
    found = await ramp(100, 1e6, carrying(capacity_per_s))
    assert capacity_per_s / 1.1 <= found.highest_rate_per_s <= capacity_per_s
    assert (found.limited_by, found.passed) == ("service", True)
    assert len(found.steps) <= 14


async def test_no_step_goes_over_the_highest_rate_allowed():
    found = await ramp(100, 500, carrying(1e9))
    assert [step.offered_per_s for step in found.steps] == [100, 200, 400, 500]
    assert found.limited_by == "max_rate"


async def test_a_ramp_in_which_no_rate_passes_fails():
    found = await ramp(100, 500, carrying(0))
    assert (found.highest_rate_per_s, found.passed) == (None, False)


async def test_a_generator_that_fell_behind_is_named_as_the_limit():
    assert (await ramp(100, 1e6, carrying(300, fell_behind=True))).limited_by == "generator"


@pytest.mark.parametrize("flag", ["is_faulty", "interrupted"])
async def test_a_fault_or_an_interruption_ends_the_ramp_as_failed(flag):
    found = await ramp(100, 1e6, carrying(300, **{flag: True}))
    assert (len(found.steps), found.passed) == (3, False)
