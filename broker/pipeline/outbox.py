"""Recorded messages on their way out over one transport, kept until its server confirms them."""

from collections import deque
from dataclasses import dataclass

from fogwire.transport.link import Link, Outgoing

# Past either of these, the region decides nothing more until its server takes some.
_MOST_MESSAGES = 100_000
_MOST_BYTES = 64 * 1024 * 1024


@dataclass(slots=True)
class _PostedBatch:
    number: int
    messages: list[Outgoing]
    size: int
    last: int = 0
    """The count of messages on the current link, up to and including these."""


class Outbox:
    def __init__(self) -> None:
        self._link: Link | None = None
        self._batches: deque[_PostedBatch] = deque()
        self._messages = 0
        self._bytes = 0
        self._confirmed = 0

    @property
    def full(self) -> bool:
        self.confirmed()
        return self._messages >= _MOST_MESSAGES or self._bytes >= _MOST_BYTES

    def post(self, number: int, messages: list[Outgoing]) -> None:
        """Publish a recorded batch: now if there is a link, and otherwise when there is one."""
        batch = _PostedBatch(number, messages, sum([len(payload) for _, payload in messages]))
        self._batches.append(batch)
        self._messages += len(messages)
        self._bytes += batch.size
        self._publish(batch)

    def use(self, link: Link) -> None:
        """Publish whatever the last link left unconfirmed, and all that follows."""
        self._link = link
        for batch in self._batches:
            self._publish(batch)

    def lose_link(self) -> None:
        self.confirmed()
        self._link = None

    def confirmed(self) -> int:
        """The number of the last batch that the server has whole, or 0."""
        batches, link = self._batches, self._link
        while link is not None and batches and batches[0].last <= link.confirmed:
            batch = batches.popleft()
            self._messages -= len(batch.messages)
            self._bytes -= batch.size
            self._confirmed = batch.number
        return self._confirmed

    def _publish(self, batch: _PostedBatch) -> None:
        if self._link is not None:
            self._link.publish(batch.messages)
            batch.last = self._link.published
