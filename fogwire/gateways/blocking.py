"""`Gateway` for code that is not async. It runs the one client on a thread of its own."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, Self, TypeVar

from fogwire.errors import LinkError
from fogwire.gateways.gateway import Gateway
from fogwire.gateways.lease import BaseLease, Decline, Lease
from fogwire.messages import Granted, Prefer, Quoted, Released, Renewed, Revoked
from fogwire.transport.servers import Server

_Result = TypeVar("_Result")


class BlockingLease(BaseLease):
    """A VMI that is this gateway's until the `with` ends, unless it is revoked."""

    def __init__(self, lease: Lease, gateway: "BlockingGateway") -> None:
        vars(self).update(vars(lease))
        self._gateway = gateway

    def wait_revoked(self, timeout_s: float | None = None) -> str | None:
        """Wait for a revocation, and return its reason; or None if the time runs out."""
        self._wait(self._revocation, timeout_s)
        return self.revoked

    def wait_degraded(self, timeout_s: float | None = None) -> float | None:
        """Wait until the VMI misses the deadline, and return its delay; or None as above."""
        self._wait(self._degradation, timeout_s)
        return self.degraded

    def _wait(self, news: "asyncio.Future[Any]", timeout_s: float | None) -> None:
        if not news.done():
            self._gateway._call(lambda: asyncio.wait([news], timeout=timeout_s))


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
        self._loop: asyncio.AbstractEventLoop | None = None
        self._lock = threading.Lock()
        """Held to hand the loop some work, so that none is handed over once it is stopping."""

    def __enter__(self) -> Self:
        if self._loop is not None:
            raise RuntimeError("the gateway is already connected")
        loop = self._loop = asyncio.SelectorEventLoop()
        self._closing = asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=[loop], name="fogwire", daemon=True)
        self._thread.start()
        try:
            self._call(self._gateway.__aenter__)
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._call(self._gateway.__aexit__)
        finally:
            self._stop()

    @contextlib.contextmanager
    def lease(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        prefer: Prefer = "speed",
        on_revoked: Callable[[BlockingLease], object] | None = None,
        on_degraded: Callable[[BlockingLease], object] | None = None,
    ) -> Iterator[BlockingLease | Decline]:
        """Ask for a VMI, renew it while the block runs, and release it however the block ends."""
        stack = contextlib.AsyncExitStack()
        held: list[BlockingLease] = []

        def apart(callback: Callable[[BlockingLease], object] | None) -> Callable[[Lease], object]:
            return lambda _: (
                callback and asyncio.get_running_loop().run_in_executor(None, callback, held[0])
            )

        async def take() -> BlockingLease | Decline:
            outcome = await stack.enter_async_context(
                self._gateway.lease(
                    deadline_ms,
                    task=task,
                    max_price=max_price,
                    prefer=prefer,
                    on_revoked=apart(on_revoked),
                    on_degraded=apart(on_degraded),
                )
            )
            if not outcome:
                return outcome
            held.append(BlockingLease(outcome, self))
            return held[0]

        try:
            yield self._call(take)
        finally:
            # A gateway that has been closed meanwhile has released the lease itself.
            with contextlib.suppress(LinkError):
                self._call(stack.aclose)

    def quote(
        self, deadline_ms: float, *, max_price: float | None = None, prefer: Prefer = "speed"
    ) -> Quoted | Decline:
        """What a request would get now. Nothing is reserved or charged."""
        quote = self._gateway.quote
        return self._call(lambda: quote(deadline_ms, max_price=max_price, prefer=prefer))

    def allocate(
        self,
        deadline_ms: float,
        *,
        task: Any = None,
        max_price: float | None = None,
        request_id: str | None = None,
        prefer: Prefer = "speed",
    ) -> Granted | Decline:
        """Take a lease that you renew and release yourself. A `request_id` is decided only once."""
        return self._call(
            lambda: self._gateway.allocate(
                deadline_ms, task=task, max_price=max_price, request_id=request_id, prefer=prefer
            )
        )

    def renew(self, lease_id: str) -> Renewed | Released | Revoked:
        """Start a lease's time to live afresh, or learn how it ended."""
        return self._call(lambda: self._gateway.renew(lease_id))

    def release(self, lease_id: str) -> None:
        """End a lease of this gateway's, even one that an earlier process took."""
        self._call(lambda: self._gateway.release(lease_id))

    def leases(self) -> list[Granted]:
        """The live leases under this gateway's name, oldest first."""
        return self._call(self._gateway.leases)

    def _call(self, work: Callable[[], Coroutine[Any, Any, _Result]]) -> _Result:
        with self._lock:
            if self._loop is None:
                raise LinkError("the gateway is not connected: use it in `with`")
            result = asyncio.run_coroutine_threadsafe(work(), self._loop)
        try:
            # On Windows, Ctrl-C does not end a wait that has no time limit.
            while not concurrent.futures.wait([result], timeout=0.2).done and not result.done():
                pass
            return result.result()
        except concurrent.futures.CancelledError:
            raise LinkError("the gateway was closed during the call") from None
        finally:
            # After Ctrl-C this has the client cancel the request, as a task's cancellation does.
            result.cancel()

    def _run(self, loop: asyncio.AbstractEventLoop) -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(self._closing.wait())

    def _stop(self) -> None:
        with self._lock:
            loop, self._loop = self._loop, None
        if loop is not None:
            loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()
