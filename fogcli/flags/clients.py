"""What the commands that act as clients share: finding the server, and stopping on a signal."""

import contextlib
from collections.abc import Callable, Coroutine, Iterator
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Option

from broker.errors import BadInputError, RunFailedError
from fogcli.printing.output import note
from fogwire.transport.server_flags import one_address

if TYPE_CHECKING:
    import asyncio

    from fogwire.transport.servers import Server

NamedRegion = Annotated[str, Option("--region", metavar="NAME", help="The region.")]

_Value = TypeVar("_Value")


def one_server(mqtt: str | None, kafka: str | None, topic_prefix: str | None) -> "Server":
    """MQTT, where both are named."""
    from fogwire.transport.reconnecting_link import server_at

    return server_at(one_address(mqtt, kafka), topic_prefix)


def parsed(flag: str, text: str, parse: Callable[[str], _Value]) -> _Value:
    try:
        return parse(text)
    except BadInputError as error:
        raise BadInputError(f"{flag}: {error}") from None


def duration_s(flag: str, text: str, *, or_zero: bool = False) -> float:
    """A duration over zero, unless `or_zero`. A bare number is in seconds."""
    from broker.config.units import parse_duration

    seconds = parsed(flag, f"{text}s" if is_number(text) else text, parse_duration)
    if not (seconds or or_zero):
        raise BadInputError(f"{flag} must be over zero")
    return seconds


def is_number(text: str) -> bool:
    return text.strip().replace(".", "", 1).isdecimal()


@contextlib.contextmanager
def stop_on_signal(message: str | None = None) -> Iterator["asyncio.Event"]:
    """An event that Ctrl-C or SIGTERM sets. A second signal ends the process at once."""
    import asyncio
    import signal

    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    numbers = (signal.SIGINT, signal.SIGTERM)

    def ask_to_stop(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        loop.call_soon_threadsafe(stop.set)
        if message:
            loop.call_soon_threadsafe(note, message)

    earlier = [signal.signal(number, ask_to_stop) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, earlier, strict=True):
            signal.signal(number, handler)


def log_to_stderr() -> None:
    """Tell of lost connections in one line each, and keep the libraries' own retries quiet."""
    import logging

    logging.basicConfig(format="note: %(message)s", level=logging.CRITICAL)
    logging.getLogger("fogwire").setLevel(logging.INFO)


def run_client(work: Coroutine[Any, Any, _Value]) -> _Value:
    """Run a client to its end, and turn its errors into the command's."""
    import asyncio

    from fogwire import RequestError

    log_to_stderr()
    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(work)
    except (RequestError, TimeoutError) as error:
        raise RunFailedError(str(error)) from None
    except ValueError as error:
        raise BadInputError(str(error)) from None
