"""When a connection could not have heard what the service sent."""

import math
import time

from fogwire.transport.link import Link
from fogwire.transport.reconnecting_link import ReconnectingLink
from loadgen.load.records import Span


class Outages:
    """Each runs from the last sign of life on one link to the opening of the next."""

    def __init__(self) -> None:
        self._spans: list[Span] = []
        self._link: Link | None = None

    def note_connect(self, connection: ReconnectingLink) -> None:
        if self._link is not None:
            self._spans.append((self._link.heard_at, time.monotonic()))
        self._link = connection.link

    def spans(self) -> list[Span]:
        if self._link is not None and self._link.failure is not None:
            return [*self._spans, (self._link.heard_at, math.inf)]
        return list(self._spans)


def touches(spans: list[Span], start: float, end: float) -> bool:
    return any(began <= end and start <= ended for began, ended in spans)
