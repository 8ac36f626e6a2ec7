"""What the commands that act as clients share: finding the server, and stopping on a signal."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

from typer import Option

from broker.errors import BadInputError
from fogcli.output import note

if TYPE_CHECKING:
    import asyncio

    from fogwire.servers import Server

DEFAULT_MQTT = "mqtt://127.0.0.1:1883"
"""Where `fogbroker serve` starts its own MQTT server."""

NamedRegion = Annotated[str, Option("--region", metavar="NAME", help="The region.")]

_Value = TypeVar("_Value")


def addresses(mqtt: str | None, kafka: str | None) -> dict[Literal["mqtt", "kafka"], str]:
    """The servers that were named. A flag for one transport overrides the other's variable."""
    flags = {word.partition("=")[0] for word in sys.argv} & {"--mqtt", "--kafka"}
    if len(flags) == 1:
        mqtt, kafka = (mqtt, None) if "--mqtt" in flags else (None, kafka)
    named: dict[Literal["mqtt", "kafka"], str] = {}
    if mqtt or not kafka:
        url = (mqtt or DEFAULT_MQTT).strip()
        named["mqtt"] = url if "://" in url else f"mqtt://{url}"
        if not named["mqtt"].lower().startswith(("mqtt://", "mqtts://", "ws://", "wss://")):
            raise BadInputError(
                "--mqtt must look like mqtt://host:1883, mqtts://host:8883 or wss://host/mqtt"
            )
    if kafka:
        named["kafka"] = f"kafka://{kafka.strip().removeprefix('kafka://')}"
    return named


def one_address(mqtt: str | None, kafka: str | None) -> str:
    """MQTT, where both are named."""
    return next(iter(addresses(mqtt, kafka).values()))


def one_server(mqtt: str | None, kafka: str | None, topic_prefix: str | None) -> "Server":
    """MQTT, where both are named."""
    from fogwire.connection import server_at

    return server_at(one_address(mqtt, kafka), topic_prefix)


def parsed(flag: str, text: str, parse: Callable[[str], _Value]) -> _Value:
    try:
        return parse(text)
    except BadInputError as error:
        raise BadInputError(f"{flag}: {error}") from None


def duration_s(flag: str, text: str) -> float:
    """A duration over zero. A bare number is in seconds."""
    from broker.config.units import parse_duration

    seconds = parsed(flag, f"{text}s" if is_number(text) else text, parse_duration)
    if not seconds:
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
