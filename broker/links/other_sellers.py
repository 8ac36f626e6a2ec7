"""One seller for a region, among services that share nothing but the server.

Replicas agree through their journal. Two services with different journals would each grant every
request, so they agree through notices on the server, within the rights that any service has there.

- A seller posts a notice every few seconds, and a last one when it goes. The server keeps the
  latest, so a seller that is frozen or overloaded is still seen.
- Before each link, a region looks. If the latest notice is its own journal's, it goes on at once,
  which keeps restarts and takeovers quick. Otherwise it makes sure that no other is starting too.
- Whoever finds another seller connects nothing, and looks again until that one has been silent
  for `SILENCE_S`. So the other keeps the region through a restart, or a takeover of its own.
- A seller that reads another's notice gives way, since that one has waited for it in vain. One that
  has itself stood still for half the silence looks again before it reads anything more.
- What was queued for a region while another journal sold is passed over: it has had its answer.

Releases up to 0.2.0 post nothing and never give way, so a region asks a question that they answer.
"""

import secrets
import time
from typing import Literal

import msgspec
from msgspec import Struct

from fogwire.errors import LinkError

NAME = "fogbroker"
"""The name under which a region speaks on its own topics."""
QUESTION_START = b'{"type":"list","request_id":"who-sells-'

SILENCE_S = 20
"""Over twice the default time for a takeover, and longer than a restart takes."""
LOOK_EVERY_S = 2
"""Each look is a new connection."""

SellerState = Literal["asking", "selling", "gone"]


class OtherSellerError(LinkError):
    pass


class Notice(Struct, frozen=True, tag="mark"):
    link: str
    """A random name."""
    number: int
    """It rises with each notice of one link."""
    journal: str | None = None
    """The journal's id. The markers of release 0.2.0 have none."""
    copy: str = ""
    """A backup or a migration keeps the id, and this tells it from the original."""
    state: SellerState = "selling"


_DECODER = msgspec.json.Decoder(Notice)


def read_notice(payload: bytes | str) -> Notice | None:
    try:
        return _DECODER.decode(payload)
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None


def new_question() -> tuple[bytes, bytes]:
    """A request that changes nothing and that any release answers, and what its answer holds."""
    token = secrets.token_hex(8).encode()
    return b'%s%s"}' % (QUESTION_START, token), token


class SellerWatch:
    """What one region knows of other sellers on one server, from each link to the next."""

    def __init__(self, journal_id: str = "", copy: str = "", *, is_new: bool = False) -> None:
        self.journal_id, self.copy = journal_id, copy
        self.is_new = is_new
        """The journal has no lease or answer to remember, so a longer look keeps no one waiting."""
        self.unsupported: set[Literal["markers", "retain", "will", "answers"]] = set()
        """MQTT: what the server has closed a connection over."""
        self._latest: Notice | None = None
        self._looks_left = 0
        self._backlog_is_answered = False
        self._awake_at = time.monotonic()

    @property
    def is_waiting(self) -> bool:
        return self._looks_left > 0

    @property
    def may_face_old_release(self) -> bool:
        """Whether it is worth the time to look for a seller that posts no notices."""
        if self.is_waiting:
            return self._latest is None or self._latest.journal is None
        return self.is_new

    def is_ours(self, notice: Notice | None) -> bool:
        return notice is not None and (notice.journal, notice.copy) == (self.journal_id, self.copy)

    def found(self, notice: Notice | None) -> OtherSellerError:
        """Another seller is alive. None stands for one that posts no notices."""
        self._latest = notice
        self._looks_left = SILENCE_S // LOOK_EVERY_S
        self._backlog_is_answered |= notice is None or notice.journal != self.journal_id
        return self._error()

    def read_latest(self, notice: Notice | None) -> None:
        """Take in the notice that the server has kept, and raise if it is another's, and news."""
        if notice is None or self.is_ours(notice):
            return
        if notice.state == "selling" and notice != self._latest:
            raise self.found(notice)
        self._backlog_is_answered |= notice.journal != self.journal_id

    def end_quiet_look(self) -> bool:
        """Raise until there have been enough. Then return whether to pass over the backlog."""
        # Looks are counted, not timed, since silence proves nothing while we cannot hear.
        if self._looks_left:
            self._looks_left -= 1
            raise self._error()
        answered, self._backlog_is_answered = self._backlog_is_answered, False
        return answered

    def begin_selling(self) -> None:
        self.is_new = False
        self._awake_at = time.monotonic()

    def require_awake(self) -> None:
        """Call this every few seconds while selling, and before anything that was read is used."""
        now = time.monotonic()
        if now - self._awake_at > SILENCE_S / 2:
            raise LinkError("the service has stood still, so it looks for another seller first")
        self._awake_at = now

    def _error(self) -> OtherSellerError:
        other = self._latest.journal if self._latest else None
        if other is None:
            who = "another service, of release 0.2.0 or earlier,"
        elif other == self.journal_id:
            who = "another service, with another copy of this journal,"
        else:
            who = f"another service, with the journal {other[:32]!r},"
        return OtherSellerError(
            f"{who} sells this region, so this one (journal {self.journal_id!r}) sells nothing "
            f"until that has been silent for {SILENCE_S} s. To keep its leases, stop it and use "
            "its journal, or move that with `fogbroker migrate`. To run both, give each its own "
            "--topic-prefix"
        )
