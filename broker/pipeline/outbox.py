"""Recorded messages on their way out over one transport, kept until its server confirms them."""

from collections import deque
from dataclasses import dataclass

from fogwire.transport.link import Link, Outgoing

# Past either of these, the region decides nothing more until its server takes some.
_MOST_LETTERS = 100_000
_MOST_BYTES = 64 * 1024 * 1024


@dataclass(slots=True)
class _Parcel:
    number: int
    letters: list[Outgoing]
    size: int
    last: int = 0
    """The count of messages on the current link, up to and including these."""


class Outbox:
    def __init__(self) -> None:
        self._link: Link | None = None
        self._parcels: deque[_Parcel] = deque()
        self._letters = 0
        self._bytes = 0
        self._confirmed = 0

    @property
    def full(self) -> bool:
        self.confirmed()
        return self._letters >= _MOST_LETTERS or self._bytes >= _MOST_BYTES

    def post(self, number: int, letters: list[Outgoing]) -> None:
        """Publish a recorded batch: now if there is a link, and otherwise when there is one."""
        parcel = _Parcel(number, letters, sum([len(payload) for _, payload in letters]))
        self._parcels.append(parcel)
        self._letters += len(letters)
        self._bytes += parcel.size
        self._publish(parcel)

    def use(self, link: Link) -> None:
        """Publish whatever the last link left unconfirmed, and all that follows."""
        self._link = link
        for parcel in self._parcels:
            self._publish(parcel)

    def lose_link(self) -> None:
        self.confirmed()
        self._link = None

    def confirmed(self) -> int:
        """The number of the last batch that the server has whole, or 0."""
        parcels, link = self._parcels, self._link
        while link is not None and parcels and parcels[0].last <= link.confirmed:
            parcel = parcels.popleft()
            self._letters -= len(parcel.letters)
            self._bytes -= parcel.size
            self._confirmed = parcel.number
        return self._confirmed

    def _publish(self, parcel: _Parcel) -> None:
        if self._link is not None:
            self._link.publish(parcel.letters)
            parcel.last = self._link.published
