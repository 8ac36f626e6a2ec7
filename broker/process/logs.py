"""Logs go to standard error: readable on a terminal, and a JSON object a line elsewhere."""

import logging
import sys

import structlog
from structlog.typing import Processor

# These log every retry, and what the service makes of their failures is logged once.
_TALKATIVE = ("aiokafka", "amqtt", "mqtt", "transitions", "psycopg", "aiohttp")


def configure_logs(level: str = "info") -> None:
    on_terminal = sys.stderr.isatty()
    stamped: list[Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper("%H:%M:%S" if on_terminal else "iso", utc=not on_terminal),
    ]
    rendering: list[Processor] = (
        # Quoting keeps a client's text from steering the terminal.
        [structlog.dev.ConsoleRenderer(repr_native_str=True, sort_keys=False, pad_event_to=24)]
        if on_terminal
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    formatter = structlog.stdlib.ProcessorFormatter
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        formatter(
            foreign_pre_chain=stamped, processors=[formatter.remove_processors_meta, *rendering]
        )
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.captureWarnings(True)
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel("WARNING" if level == "debug" else "CRITICAL")
    structlog.configure(
        processors=[structlog.stdlib.filter_by_level, *stamped, formatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )
