"""Running the service as a whole process, with its signals, its HTTP routes and its event loop."""

import asyncio
import contextlib
import gc
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import structlog

from broker.monitoring.http import http_server
from broker.process.embedded_mqtt import DEFAULT_PORT, embedded_server
from broker.service.service import Service
from fogwire.transport.servers import Server

_log = structlog.get_logger()


def serve(
    config: Path,
    servers: Sequence[Server],
    state: str,
    http: tuple[str, int],
    embedded_port: int | None,
    takeover_after_s: float,
    topic_prefix: str | None,
) -> None:
    """Serve until SIGTERM or Ctrl-C. With no servers, start an MQTT server too."""
    with asyncio.Runner(loop_factory=_loop_factory()) as runner:
        runner.run(
            _serve(config, servers, state, http, embedded_port, takeover_after_s, topic_prefix)
        )


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop] | None:
    if sys.platform == "win32":
        # aiomqtt watches sockets, which the default loop there cannot do.
        return asyncio.SelectorEventLoop
    import uvloop

    return uvloop.new_event_loop


async def _serve(
    config: Path,
    servers: Sequence[Server],
    state: str,
    http: tuple[str, int],
    embedded_port: int | None,
    takeover_after_s: float,
    topic_prefix: str | None,
) -> None:
    async with contextlib.AsyncExitStack() as stack:
        moved = False
        if not servers:
            embedded = await stack.enter_async_context(embedded_server(embedded_port, topic_prefix))
            servers, moved = [embedded], embedded_port is None and embedded.port != DEFAULT_PORT
        service = Service(config, servers, state, takeover_after_s)
        _handle_signals(service)
        await stack.enter_async_context(service)
        address = await stack.enter_async_context(http_server(service, *http))
        if moved:
            _log.warning("port 1883 is taken, so the MQTT server is on another", mqtt=str(embedded))
        _log.info(
            "serving",
            **{server.transport: str(server) for server in servers},
            http=f"http://{address}",
            journal=service.journal.database.where,
        )
        # The collector would otherwise walk every imported module in the middle of a batch.
        gc.freeze()
        gc.set_threshold(700, 10, 1000)
        # The thread that commits would otherwise wait 5 ms for a busy event loop, twice a batch.
        sys.setswitchinterval(0.0002)
        await service.run()
    _log.info("stopped")


def _handle_signals(service: Service) -> None:
    if sys.platform != "win32":
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, service.stop)
        loop.add_signal_handler(signal.SIGINT, service.stop)
        loop.add_signal_handler(signal.SIGHUP, service.configuration.ask_to_reload)
