from broker.allocator.answer_cache import KEPT_DECLINES, MAX_ANSWERS, AnswerCache
from broker.allocator.commands import Pause
from broker.allocator.records import Answer, Decline
from fogwire.messages import Release, Released
from tests.broker.allocator.harness import IDLE_MS, Harness


def test_an_answer_is_remembered_while_its_lease_lives_and_ten_minutes_more():
    harness = Harness()
    grant = harness.allocate(request_id="r")
    harness.wait(5000)
    harness.ask(Release(lease_id=grant.lease_id))
    harness.wait(1), harness.wait(598)
    assert isinstance(harness.allocate(request_id="r"), Released)
    harness.wait(5)
    assert harness.ask(Release(lease_id=grant.lease_id)).code == "unknown_lease"


def test_an_outage_does_not_age_answers():
    harness = Harness()
    harness.allocate(IDLE_MS, request_id="r")
    harness.wait(1)
    harness.now += 5000
    harness.handle(Pause("mqtt", 5000))
    harness.wait(1)
    harness.allocate(IDLE_MS, request_id="r")
    assert len(harness.recorded(Decline)) == 1


def answer(serial):
    return Answer(serial, "mqtt", "g", str(serial), "")


def test_the_oldest_declines_are_forgotten_first():
    answers = AnswerCache()
    answers.add_ending(answer(0))
    for serial in range(1, MAX_ANSWERS + 2):
        answers.add_decline(answer(serial))
    assert len(answers) == MAX_ANSWERS
    assert answers.oldest_serials(-1) == (3, 0)


def test_ended_leases_cannot_crowd_out_the_newest_declines():
    answers = AnswerCache()
    for serial in range(MAX_ANSWERS):
        answers.add_ending(answer(serial))
    for serial in range(MAX_ANSWERS, MAX_ANSWERS + KEPT_DECLINES + 1):
        answers.add_decline(answer(serial))
    assert len(answers) == MAX_ANSWERS
    assert answers.oldest_serials(-1) == (MAX_ANSWERS + 1, KEPT_DECLINES)
