"""What a region needs of a link, beyond what a client does.

The server keeps the region's place between links, so a successor reads what was not acknowledged.
And since a lease may expire only if no renewal is waiting, the link can tell when it has read the
whole backlog, and when it cannot hear or answer at all.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, get_args

from broker.links.other_sellers import SellerWatch
from fogwire.transport.link import Link, LinkOptions

TroubleKind = Literal[
    "connecting", "unreachable", "refused", "other_seller", "cannot_hear", "cannot_answer"
]
TROUBLE_KINDS: tuple[TroubleKind, ...] = get_args(TroubleKind)


@dataclass(frozen=True)
class Trouble:
    """Why a link that is still open cannot do its work."""

    kind: Literal["cannot_hear", "cannot_answer"]
    cause: str
    since: float
    """When the link last worked, by `time.monotonic`."""


@dataclass(frozen=True, kw_only=True)
class RegionLinkOptions(LinkOptions):
    session: str
    """MQTT's persistent client id, and Kafka's group id."""
    positions: Mapping[str, int] = field(default_factory=dict)
    """Kafka: the next offset to read, by topic. Any other topic is read from its end."""
    sellers: SellerWatch = field(default_factory=SellerWatch)
    """Opening raises `OtherSellerError` while another service sells, and so may an open link."""


class RegionLink(Link):
    options: RegionLinkOptions

    def __init__(self, options: RegionLinkOptions) -> None:
        super().__init__(options)
        self.first_positions: dict[str, int] = {}
        """Kafka: where reading began, by topic."""
        self.is_new_session = False
        """MQTT: the server had no session for the region, so nothing was kept for it."""
        self.trouble: Trouble | None = None
        """The link keeps trying meanwhile, and clears this by itself."""
        self.on_trouble: Callable[[], None] = lambda: None
        """Called when `trouble` has changed."""

    @abstractmethod
    async def catch_up(self) -> float:
        """Wait until `receive` has returned all that the server held when this was called.

        Another task must receive and acknowledge meanwhile. The result is the longest that the
        server took over one answer, in seconds.
        """

    def _set_trouble(self, trouble: Trouble | None) -> None:
        before, self.trouble = self.trouble, trouble
        if (before and before.cause) != (trouble and trouble.cause):
            self.on_trouble()
