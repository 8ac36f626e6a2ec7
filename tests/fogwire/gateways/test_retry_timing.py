from fogwire.gateways.retry_timing import Pacing, SuspectNodes, retry_pause_s


def test_pauses_grow_to_a_limit_and_differ():
    assert max(retry_pause_s(1) for _ in range(100)) <= min(retry_pause_s(3) for _ in range(100))
    longest = {retry_pause_s(10**6) for _ in range(100)}
    assert len(longest) > 50
    assert 2.5 <= min(longest) <= max(longest) <= 5


def test_the_latest_suspect_is_the_last_to_be_forgiven_and_all_are_in_time():
    suspects = SuspectNodes()
    for now, node in enumerate("abca"):
        suspects.add(node, now)
    assert suspects.choices(8, 5) == [("a", "c", "b"), ("a",), ()]
    assert suspects.choices(1, 5) == [("a",), ()]
    assert suspects.choices(0, 5) == suspects.choices(8, 100) == [()]


def moves_in_ten_minutes(delay_ms):
    """Each new lease is at once as slow as the last."""
    pacing, now, moves = Pacing(), 0.0, 0
    while (now := max(now, pacing.leave_slow_at(delay_ms, 80))) < 600:
        pacing.moved_for_speed(now)
        moves += 1
    return moves


def test_nodes_that_keep_slowing_cost_about_a_lease_a_minute():
    assert moves_in_ten_minutes(85) == 10
    assert moves_in_ten_minutes(800) == 15
