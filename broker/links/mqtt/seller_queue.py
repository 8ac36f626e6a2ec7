"""What a region that sells makes of the notices in its own queue. No I/O.

The server puts notices and requests into that queue in one order, and a seller posts a notice
before it subscribes. So every request that another has sold comes after that one's notice.
"""

from broker.links.mqtt.startup_checks import Findings
from broker.links.other_sellers import Notice, SellerWatch


class SellerQueue:
    def __init__(self, link: str, watch: SellerWatch, findings: Findings) -> None:
        """`link` names our own markers."""
        self._link, self._watch = link, watch
        self._last_marker = findings.last_marker
        self._in_backlog = findings.last_marker > 0
        self.is_replayed = not self._in_backlog
        """All that the server kept for the session has come. Some servers let new messages pass."""
        self.passing_over = self._in_backlog and findings.backlog_is_answered
        """What comes now was another seller's to answer."""

    def expect_no_backlog(self) -> None:
        self._in_backlog = self.passing_over = False
        self.is_replayed = True

    def follow(self, notice: Notice, *, is_settled: bool) -> None:
        """Raise `OtherSellerError` if this link must end.

        Until the session `is_settled`, a marker of release 0.2.0 may be our own journal's last.
        """
        if notice.state != "selling":
            return
        if notice.link == self._link:
            self._in_backlog = self.passing_over = False
            self.is_replayed |= notice.number == self._last_marker
        # A copy of our journal has our session's name, so it takes the connection instead.
        elif notice.journal != self._watch.journal_id and (notice.journal or is_settled):
            self.passing_over = True
            if not self._in_backlog:
                raise self._watch.found(notice)
