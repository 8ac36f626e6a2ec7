"""`Gateway` for code that is not async. It runs the one client on a thread of its own."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

from fogwire.errors import LinkError
from fogwire.gateways.blocking_lease import BlockingKeptLease, BlockingLease, BlockingViews
from fogwire.gateways.gateway import START_TIMEOUT_S, Gateway
from fogwire.gateways.loop_thread import LoopThread
from fogwire.gateways.requester import Decline
from fogwire.messages import Granted, Prefer, Quoted, Released, Renewed, Revoked
from fogwire.transport.servers import Server


class BlockingGateway:
    """Use it in `with`, from as many threads as you like. Its calls are those of `Gateway`.

    Leases are renewed whatever the caller is doing. Callbacks run on other threads, and may block.
    """

    def __init__(
        self,
        server: str | Server,
        region: str,
        name: str,
        *,
        timeout_s: float = 10.0,
        topic_prefix: str | None = None,
    ) -> None:
        self._gateway = Gateway(
            server, region, name, timeout_s=timeout_s, topic_prefix=topic_prefix
        )
        self.region, self.name = region, name
        self._open: LoopThread | None = None

    def __enter__(self) -> Self:
        if self._open is not None:
            raise RuntimeError("the gateway is already connected")
        self._open = LoopThread(self._gateway)
        return self

    def __exit__(self, *_: object) -> None:
        thread, self._open = self._open, None
        if thread is not None:
            thread.stop()

    @contextlib.contextmanager
    def keep(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        prefer: Prefer = "speed",
        zone: str | None = None,
        service: str | None = None,
        avoid: Iterable[str] = (),
        wait_s: float = 0,
        on_revoked: Callable[[BlockingLease], object] | None = None,
        on_degraded: Callable[[BlockingLease], object] | None = None,
        start_timeout_s: float = START_TIMEOUT_S,
    ) -> Iterator[BlockingKeptLease]:
        """Hold a working lease while the block runs, on whichever node that takes."""
        views = BlockingViews(self._thread)
        block = self._gateway.keep(
            deadline_ms,
            task=task,
            max_price=max_price,
            prefer=prefer,
            zone=zone,
            service=service,
            avoid=avoid,
            wait_s=wait_s,
            on_revoked=views.callback(on_revoked),
            on_degraded=views.callback(on_degraded),
            start_timeout_s=start_timeout_s,
        )
        with self._thread.inside(block) as kept:
            yield BlockingKeptLease(kept, views)

    @contextlib.contextmanager
    def lease(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        prefer: Prefer = "speed",
        zone: str | None = None,
        service: str | None = None,
        avoid: Iterable[str] = (),
        wait_s: float = 0,
        on_revoked: Callable[[BlockingLease], object] | None = None,
        on_degraded: Callable[[BlockingLease], object] | None = None,
    ) -> Iterator[BlockingLease | Decline]:
        """Ask for a VMI, renew it while the block runs, and release it however the block ends."""
        views = BlockingViews(self._thread)
        block = self._gateway.lease(
            deadline_ms,
            task=task,
            max_price=max_price,
            prefer=prefer,
            zone=zone,
            service=service,
            avoid=avoid,
            wait_s=wait_s,
            on_revoked=views.callback(on_revoked),
            on_degraded=views.callback(on_degraded),
        )
        with self._thread.inside(block) as outcome:
            yield views.of(outcome) if outcome else outcome

    def quote(
        self,
        deadline_ms: float,
        *,
        max_price: float | None = None,
        prefer: Prefer = "speed",
        zone: str | None = None,
        service: str | None = None,
        avoid: Iterable[str] = (),
    ) -> Quoted | Decline:
        """What a request would get now. Nothing is reserved or charged."""
        return self._thread.call(
            lambda: self._gateway.quote(
                deadline_ms,
                max_price=max_price,
                prefer=prefer,
                zone=zone,
                service=service,
                avoid=avoid,
            )
        )

    def allocate(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        request_id: str | None = None,
        prefer: Prefer = "speed",
        zone: str | None = None,
        service: str | None = None,
        avoid: Iterable[str] = (),
        again: bool = False,
    ) -> Granted | Decline:
        """Take a lease that you renew and release yourself. A `request_id` is decided only once."""
        return self._thread.call(
            lambda: self._gateway.allocate(
                deadline_ms,
                task=task,
                max_price=max_price,
                request_id=request_id,
                prefer=prefer,
                zone=zone,
                service=service,
                avoid=avoid,
                again=again,
            )
        )

    def renew(self, lease_id: str, *, zone: str | None = None) -> Renewed | Released | Revoked:
        """Start a lease's time to live afresh, or learn how it ended. `zone` moves its holder."""
        return self._thread.call(lambda: self._gateway.renew(lease_id, zone=zone))

    def release(self, lease_id: str) -> None:
        """End a lease of this gateway's, even one that an earlier process took."""
        self._thread.call(lambda: self._gateway.release(lease_id))

    def leases(self) -> list[Granted]:
        """The live leases under this gateway's name, oldest first."""
        return self._thread.call(self._gateway.leases)

    @property
    def _thread(self) -> LoopThread:
        if (thread := self._open) is None:
            raise LinkError("the gateway is not connected: use it in `with`")
        return thread
