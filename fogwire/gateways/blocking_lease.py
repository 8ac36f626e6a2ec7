"""`Lease` and `KeptLease` for code that is not async."""

import contextlib
import weakref
from collections.abc import Callable, Iterator

from fogwire.gateways.held_leases import LeaseCallback
from fogwire.gateways.kept_lease import KeptLease
from fogwire.gateways.lease import BaseLease, Lease
from fogwire.gateways.loop_thread import LoopThread
from fogwire.gateways.requester import Decline


class BlockingLease(BaseLease):
    """A VMI that is this gateway's until the `with` ends, unless it is revoked."""

    def __init__(self, lease: Lease, gateway: LoopThread) -> None:
        vars(self).update(vars(lease))
        self._thread = gateway

    def wait_ready(self, timeout_s: float | None = None) -> bool:
        """Wait until its worker has started. False means a revocation, or that time ran out."""
        self._wait(lambda: self.ready or self.revoked, timeout_s)
        return self.ready

    def wait_at_risk(self, timeout_s: float | None = None) -> str | None:
        """Wait until it is at risk, and return the cause; or None as above."""
        self._wait(lambda: self.at_risk or self.revoked, timeout_s)
        return self.at_risk

    def wait_revoked(self, timeout_s: float | None = None) -> str | None:
        """Wait for a revocation, and return its reason; or None if the time runs out."""
        self._wait(lambda: self.revoked, timeout_s)
        return self.revoked

    def wait_degraded(self, timeout_s: float | None = None) -> float | None:
        """Wait until the VMI misses the deadline, and return its delay; or None as above."""
        self._wait(lambda: self.degraded is not None, timeout_s)
        return self.degraded

    def _wait(self, condition: Callable[[], object], timeout_s: float | None) -> None:
        if not condition():
            self._thread.call(lambda: self._state.changes.until(condition, timeout_s))


class BlockingViews:
    """Gives each `Lease` one `BlockingLease`, so that blocks and callbacks see the same object."""

    def __init__(self, thread: LoopThread) -> None:
        self.thread = thread
        self._views = weakref.WeakKeyDictionary[Lease, BlockingLease]()

    def of(self, lease: Lease) -> BlockingLease:
        return self._views.setdefault(lease, BlockingLease(lease, self.thread))

    def callback(self, callback: Callable[[BlockingLease], object] | None) -> LeaseCallback | None:
        if callback is None:
            return None
        return lambda lease: self.thread.call_back(lambda: callback(self.of(lease)))


class BlockingKeptLease:
    """`KeptLease`, with no `async`. Any number of threads can share it."""

    def __init__(self, kept: KeptLease, views: BlockingViews) -> None:
        self._kept = kept
        self._views = views

    @property
    def lease(self) -> BlockingLease | None:
        """What `use` would give now. Only `use` keeps it from being released."""
        lease = self._kept.lease
        return self._views.of(lease) if lease else None

    @property
    def decline(self) -> Decline | None:
        """The last answer, while it is asking for a lease in vain."""
        return self._kept.decline

    @property
    def why_none(self) -> str | None:
        """Why there is no working lease, in words; or None if there is one."""
        return self._views.thread.call_plain(lambda: self._kept.why_none)

    @contextlib.contextmanager
    def use(self, timeout_s: float | None = None) -> Iterator[BlockingLease]:
        """Wait for a working lease, which is not released before the block ends."""
        with self._views.thread.inside(self._kept.use(timeout_s)) as lease:
            yield self._views.of(lease)

    def replace(self, lease: BaseLease) -> None:
        """This lease does not work: find another, on another node if one will do."""
        self._views.thread.call_plain(lambda: self._kept.replace(lease))

    def move(self, zone: str) -> None:
        """The holder now stands in this zone. A lease that will not do from there is replaced."""
        self._views.thread.call_plain(lambda: self._kept.move(zone))
