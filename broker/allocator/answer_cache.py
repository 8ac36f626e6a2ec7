"""The answers that a region remembers, so that a repeated request is not decided twice."""

from collections import deque

from broker.allocator.records import Answer, RequestKey

REMEMBER_S = 600.0
MAX_ANSWERS = 200_000
KEPT_DECLINES = 20_000
"""Declines are forgotten first, but for this many. Otherwise, once ended leases filled the
memory, a decline would be forgotten as it was made, and a prompt retry decided afresh."""
_PARTS = 36
"""A dict whose keys come and go is rebuilt now and then. One for all the answers would hold up a
batch meanwhile, and leave a hole of 20 MB in the heap. A rebuilt dict has three slots a key,
rounded up to a power of two, so a part of 5,000 takes half the room of one of 5,600."""


class _AnswerIndex:
    """Answers by request, and in order of age."""

    def __init__(self) -> None:
        self.by_request: list[dict[RequestKey, Answer]] = [{} for _ in range(_PARTS)]
        self.by_lease: list[dict[str, Answer]] = [{} for _ in range(_PARTS)]
        self.by_age: deque[Answer] = deque()

    def add(self, answer: Answer) -> None:
        key = answer.transport, answer.gateway, answer.request_id
        self.by_request[hash(answer.request_id) % _PARTS][key] = answer
        self.by_age.append(answer)
        if (lease_id := answer.lease_id) is not None:
            self.by_lease[hash(lease_id) % _PARTS][lease_id] = answer

    def forget_oldest(self) -> None:
        answer = self.by_age.popleft()
        key = answer.transport, answer.gateway, answer.request_id
        del self.by_request[hash(answer.request_id) % _PARTS][key]
        if (lease_id := answer.lease_id) is not None:
            del self.by_lease[hash(lease_id) % _PARTS][lease_id]


class AnswerCache:
    def __init__(self) -> None:
        self._declines = _AnswerIndex()
        self._endings = _AnswerIndex()
        self._paused_s = 0.0
        self._next_mark_s = float("-inf")
        # Each mark says that every answer up to a serial had been given by a time.
        self._marks: deque[tuple[float, int]] = deque()

    def __len__(self) -> int:
        return len(self._declines.by_age) + len(self._endings.by_age)

    def answer_to(self, key: RequestKey) -> Answer | None:
        """A decline stands, though the request was cancelled after it."""
        part = hash(key[2]) % _PARTS
        return self._declines.by_request[part].get(key) or self._endings.by_request[part].get(key)

    def ending_of(self, key: RequestKey) -> Answer | None:
        return self._endings.by_request[hash(key[2]) % _PARTS].get(key)

    def ending_of_lease(self, lease_id: str) -> Answer | None:
        return self._endings.by_lease[hash(lease_id) % _PARTS].get(lease_id)

    def add_decline(self, answer: Answer) -> None:
        self._declines.add(answer)
        self._make_room()

    def add_ending(self, answer: Answer) -> None:
        self._endings.add(answer)
        self._make_room()

    def oldest_serials(self, next_serial: int) -> tuple[int, int]:
        """Those of the oldest decline and the oldest ending."""
        declines, endings = self._declines.by_age, self._endings.by_age
        return (
            declines[0].serial if declines else next_serial,
            endings[0].serial if endings else next_serial,
        )

    def pause(self, seconds: float) -> None:
        """An outage does not count: what was sent during it is read only afterwards."""
        self._paused_s += seconds

    def age(self, now: float, serial: int) -> None:
        """Forget what is older than `REMEMBER_S`. `serial` is the region's latest."""
        reading_s = now - self._paused_s
        if reading_s < self._next_mark_s:
            return
        self._next_mark_s = reading_s + 1
        self._marks.append((reading_s, serial))
        while self._marks[0][0] < reading_s - REMEMBER_S:
            _, up_to = self._marks.popleft()
            for index in (self._declines, self._endings):
                while index.by_age and index.by_age[0].serial <= up_to:
                    index.forget_oldest()

    def _make_room(self) -> None:
        declines = len(self._declines.by_age)
        if declines + len(self._endings.by_age) > MAX_ANSWERS:
            (self._declines if declines > KEPT_DECLINES else self._endings).forget_oldest()
