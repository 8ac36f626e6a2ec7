"""An event loop on a thread of its own, for callers that are not async.

A caller waits for the loop, and so must never wait where the loop cannot run: in a forked child,
which has no copy of the thread; once the interpreter is ending; or on that very thread, where the
garbage collector may close a generator that has a `with` open.
"""

import asyncio
import atexit
import concurrent.futures
import contextlib
import inspect
import logging
import os
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

from fogwire.errors import LinkError

_CTRL_C_S = 0.2
"""On Windows, Ctrl-C does not end a wait that has no time limit."""

_log = logging.getLogger("fogwire")
_running: set["LoopThread"] = set()

_Result = TypeVar("_Result")


class LoopThread:
    """It enters `client` on its loop, and leaves it at `stop` or when the program ends."""

    def __init__(self, client: contextlib.AbstractAsyncContextManager[object]) -> None:
        self._pid = os.getpid()
        self._loop = asyncio.SelectorEventLoop()
        self._entered = contextlib.AsyncExitStack()
        self._blocks: dict[contextlib.AsyncExitStack, None] = {}
        """Those that are open, oldest first."""
        self._closing = asyncio.Event()
        self._is_stopping = False
        self._lock = threading.RLock()
        """Held to hand the loop some work, so that none is handed over once it is stopping."""
        self._callbacks: list[threading.Thread] = []
        self._thread = threading.Thread(target=self._run, name="fogwire", daemon=True)
        self._thread.start()
        _running.add(self)
        try:
            self.call(lambda: self._entered.enter_async_context(client))
        except BaseException:
            self.stop()
            raise

    def call(self, work: Callable[[], Coroutine[Any, Any, _Result]]) -> _Result:
        result = self._submit(work)
        try:
            while not concurrent.futures.wait([result], _CTRL_C_S).done and not result.done():
                pass
            return result.result()
        except concurrent.futures.CancelledError:
            raise LinkError("the gateway was closed during the call") from None
        finally:
            # After Ctrl-C this has the client cancel the request, as a task's cancellation does.
            result.cancel()

    def call_plain(self, work: Callable[[], _Result]) -> _Result:
        async def run() -> _Result:
            return work()

        return self.call(run)

    @contextlib.contextmanager
    def inside(self, block: contextlib.AbstractAsyncContextManager[_Result]) -> Iterator[_Result]:
        """`async with block`, as a plain `with`."""
        stack = contextlib.AsyncExitStack()

        async def enter() -> _Result:
            entered = await stack.enter_async_context(block)
            self._blocks[stack] = None
            stack.callback(self._blocks.pop, stack, None)
            return entered

        try:
            yield self.call(enter)
        finally:
            # A gateway that has been closed meanwhile has released everything itself.
            with contextlib.suppress(LinkError):
                (self._submit if self._is_own_thread else self.call)(stack.aclose)

    def call_back(self, callback: Callable[[], object]) -> None:
        """Run the application's code on yet another thread, where it may block or call us."""

        def run() -> None:
            try:
                if inspect.iscoroutine(outcome := callback()):
                    asyncio.run(outcome)
            except Exception:
                _log.exception("a callback failed")

        thread = threading.Thread(target=run, name="fogwire-callback", daemon=False)
        thread.start()
        self._callbacks = [*filter(threading.Thread.is_alive, self._callbacks), thread]

    def stop(self) -> None:
        """Leave the client, and wait for the callbacks. A second call does no harm."""
        if self._pid != os.getpid() or sys.is_finalizing():
            return
        with self._lock:
            if not self._is_stopping:
                self._is_stopping = True
                self._loop.call_soon_threadsafe(self._closing.set)
        if not self._is_own_thread:
            self._join(self._thread)
            for thread in self._callbacks:
                self._join(thread)
            _running.discard(self)

    @property
    def _is_own_thread(self) -> bool:
        return threading.get_ident() == self._thread.ident

    def _submit(
        self, work: Callable[[], Coroutine[Any, Any, _Result]]
    ) -> "concurrent.futures.Future[_Result]":
        # Before the lock, which the parent's other threads may have held at the fork.
        if self._pid != os.getpid():
            raise LinkError("the gateway is the parent process's: open another after the fork")
        with self._lock:
            if self._is_stopping or sys.is_finalizing():
                raise LinkError("the gateway is not connected: use it in `with`")
            return asyncio.run_coroutine_threadsafe(work(), self._loop)

    def _join(self, thread: threading.Thread) -> None:
        while thread.is_alive() and thread is not threading.current_thread():
            thread.join(_CTRL_C_S)

    def _run(self) -> None:
        async def serve() -> None:
            async with self._entered:
                await self._closing.wait()
            while self._blocks:
                await self._blocks.popitem()[0].aclose()

        runner = asyncio.Runner(loop_factory=lambda: self._loop)
        try:
            runner.run(serve())
        finally:
            # Python 3.12 refuses the thread that this needs, once the program is ending.
            with contextlib.suppress(RuntimeError):
                runner.close()


@atexit.register
def _stop_all() -> None:
    """Registered on import, so that it runs after the application's own handlers."""
    for thread in list(_running):
        thread.stop()
