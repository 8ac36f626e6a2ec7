"""The `fognode` command: its flags, its log, its signals and its exit status."""

import argparse
import asyncio
import os
import signal
import sys
from pathlib import Path

from fogwire.agent.addresses import Endpoint
from fogwire.agent.agent import Agent
from fogwire.agent.log import say, start_log
from fogwire.agent.settings import EVERY, Settings, read_settings
from fogwire.errors import BadInputError, LinkError
from fogwire.messages import DEFAULT_SERVICE
from fogwire.transport import server_flags
from fogwire.transport.reconnecting_link import server_at
from fogwire.transport.servers import Server

_NAME = server_flags.Flag(
    "--name", "FOGNODE_NAME", "NAME", "The node's name, in place of the file's."
)
_READY = {"started": "has started", "listening": "listens at its VMI's address"}


def main() -> None:
    given = _parser().parse_args()
    start_log()
    try:
        settings = read_settings(given.file, given.name)
        server = server_at(server_flags.one_address(given.mqtt, given.kafka), given.topic_prefix)
        if given.check:
            print(_describe(settings, server).encode("ascii", "backslashreplace").decode())
        else:
            asyncio.run(_run(settings, server))
    except (BadInputError, LinkError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, BadInputError) else 1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fognode",
        description="Announce this fog node to fogbroker, measure it, and run a worker for each "
        "lease. SIGTERM or Ctrl-C drains it, and a second one ends its leases.",
        allow_abbrev=False,
    )
    parser.add_argument("file", metavar="FILE", type=Path, help="The node's TOML file.")
    for flag in (server_flags.MQTT, server_flags.KAFKA, server_flags.TOPIC_PREFIX, _NAME):
        parser.add_argument(
            flag.name,
            metavar=flag.metavar,
            default=os.environ.get(flag.variable) or None,
            help=f"{flag.help} Or set {flag.variable}.",
        )
    parser.add_argument(
        "--check", action="store_true", help="Check FILE, show what it says, and stop."
    )
    return parser


async def _run(settings: Settings, server: Server) -> None:
    agent = Agent(settings, server)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, agent.stop)
    await agent.run()


def _describe(settings: Settings, server: Server) -> str:
    lines = [f"{settings.name}, in the region {settings.region}, through {server}"]
    for zone, rtt in settings.zones.items():
        lines.append(f"round trip{'' if zone == EVERY else f' from {zone}'}: {_delay(rtt)}")
    for name, vmi in (settings.vmis or {}).items():
        parts = [
            ("" if service == DEFAULT_SERVICE else f"{service} ") + _delay(delay)
            for service, delay in vmi.services.items()
        ]
        parts.append(f"at {vmi.address}" if vmi.address else "no address")
        if vmi.reserved_for:
            parts.append(f"reserved for {' and '.join(vmi.reserved_for)}")
        lines.append(f"VMI {name}: {', '.join(parts)}")
    if settings.vmis is None:
        lines.append("VMIs: those in the broker's configuration")
    for service, command in settings.commands.items():
        lines.append(
            f"for each lease{'' if service == EVERY else f' of {service}'}: {list(command)}"
        )
    if settings.commands:
        lines.append(f"a worker is ready once it {_READY[settings.ready_when]}")
    else:
        lines.append("for each lease: no worker")
    return "\n".join(lines)


def _delay(delay: float | str | Endpoint) -> str:
    if isinstance(delay, tuple):
        return "measured to {}, port {}".format(*delay)
    return f"timed by {delay}" if isinstance(delay, str) else f"{delay:g} ms"
