"""The `fognode` command: its flags, its log, its signals and its exit status."""

import argparse
import asyncio
import logging
import os
import signal
import sys
from pathlib import Path

from fogwire.agent.agent import Agent
from fogwire.agent.settings import Settings, read_settings
from fogwire.errors import LinkError, SettingsError
from fogwire.transport import server_flags
from fogwire.transport.reconnecting_link import server_at
from fogwire.transport.servers import Server

_NAME = server_flags.Flag(
    "--name", "FOGNODE_NAME", "NAME", "The node's name, in place of the file's."
)


def main() -> None:
    given = _parser().parse_args()
    # The journal stamps each line by itself.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(format=f"{stamp}%(levelname)s %(message)s", level=logging.CRITICAL)
    for name in ("fognode", "fogwire", "asyncio"):
        logging.getLogger(name).setLevel(logging.INFO)
    try:
        settings = read_settings(given.file, given.name)
        server = server_at(server_flags.one_address(given.mqtt, given.kafka), given.topic_prefix)
        if given.check:
            print(_describe(settings, server).encode("ascii", "backslashreplace").decode())
        else:
            asyncio.run(_run(settings, server))
    except (SettingsError, LinkError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError) else 1)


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
    parser.add_argument("--check", action="store_true", help="Show what FILE says, and stop.")
    return parser


async def _run(settings: Settings, server: Server) -> None:
    agent = Agent(settings, server)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, agent.stop)
    await agent.run()


def _describe(settings: Settings, server: Server) -> str:
    lines = [f"{settings.name}, in the region {settings.region}, through {server}"]
    if settings.rtt_to is not None:
        lines.append("round trip: measured to {}, port {}".format(*settings.rtt_to))
    elif settings.rtt_ms is not None:
        lines.append(f"round trip: {settings.rtt_ms:g} ms")
    for name, vmi in (settings.vmis or {}).items():
        delay = f"timed by {vmi.probe}" if vmi.probe else f"{vmi.processing_ms:g} ms"
        lines.append(f"VMI {name}: {delay}, {f'at {vmi.address}' if vmi.address else 'no address'}")
    if settings.vmis is None:
        lines.append("VMIs: those in the broker's configuration")
    lines.append(f"for each lease: {list(settings.run) if settings.run else 'no worker'}")
    return "\n".join(lines)
