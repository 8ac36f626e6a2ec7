from broker.allocator.records import Progress
from broker.pipeline.region_clock import RegionClock


def test_the_wall_clock_is_followed_at_once_and_the_regions_time_never_steps():
    elapsed, offset = 0.0, 1000.0
    clock = RegionClock(lambda: elapsed + offset, lambda: elapsed)
    for elapsed, offset in ((10.0, 900.0), (11.0, 4600.0), (12.5, 1000.0)):
        now = clock.now()
        assert (now, now - clock.clock_offset_s) == (1000 + elapsed, elapsed + offset)


def test_a_successor_whose_clock_is_behind_goes_on_from_the_journals_time():
    clock = RegionClock(lambda: 900.0, lambda: 5.0)
    clock.take_up(Progress(now=1000.0))
    assert (clock.now(), clock.clock_offset_s) == (1000.0, 100.0)


def test_a_freeze_between_two_readings_is_no_step():
    elapsed, freeze = 0.0, 0.0

    def wall():
        nonlocal elapsed
        elapsed += freeze
        return 1000 + elapsed

    clock = RegionClock(wall, lambda: elapsed)
    freeze = 30.0
    clock.now()
    assert clock.clock_offset_s == 0
