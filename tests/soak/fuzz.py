"""Fuzzing one of our parsers: `python -m tests.soak.fuzz TARGET FOLDER [libFuzzer's flags]`.

Whatever the input, a parser gives its result or its own kind of error. Anything else is a find,
and libFuzzer writes the input that shows it into FOLDER.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["broker", "fogwire", "fogsim", "loadgen", "tomllib"]):
    from broker.config.reader import read_config
    from broker.errors import BadInputError
    from fogwire.messages import Error
    from fogwire.protocol import codec
    from loadgen.traffic.traces import read_trace

from tests.servers.machine import CHECKOUT

_MESSAGES = [
    {"request_id": "r", "deadline_ms": 2, "max_price": 1.5, "task": {"t": [1, None]}},
    {"RequestId": 17, "deadlineMs": "2", "Type": None, "validUntil": "0001-01-01T00:00:00Z"},
    {"type": "quote", "request_id": "r", "deadline_ms": 1e-3, "prefer": "price"},
    {"request_id": "r", "deadline_ms": 2, "valid_until": "9999-12-31T23:59:59.9999999+00:00"},
    *({"type": kind, "lease_id": "0" * 32} for kind in ("renew", "release", "released")),
    *({"type": kind, "request_id": "r"} for kind in ("cancel", "list", "down", "sync")),
    {"type": "up", "rtt_ms": 1, "vmis": {"a": 1, "b": {"processing_ms": 2, "address": "h:1"}}},
    {"type": "sync", "seq": 1, "leases": []},
]
_TRACES = [
    "time,deadline_ms,hold_s\n0,2,10\n1.5,0.5,\n",
    "time;deadline (s);duration\n01.02.2026 10:00:00;0,002;1h30m\n13.02.2026 10:01;0,5;2\n",
    "date\ttime\tdeadline\n2026-01-02\t10:00 PM\t2 ms\n1/3/2026\t00:01:02.5\t1,250\n",
    'start,end,status\n2026-01-01T00:00:00+01:00,"Jan 2, 2026 10:00",done\n1767225600,,running\n',
    '{"timestamp": 0, "job": {"duration": 3}}\n{"timestamp": "46000.5", "deadline_ms": null}\n',
]
_FLEET = "node,vmi,rtt_ms,processing_ms\nnear,a,0.25,0.5\nfar,é,1,2\n"
_WITH_FLEET = """[regions.r]
policy = "steady"
fleet = "fleet.csv"
demand = { rate = "1/h", mean_hold = "1h", deadlines_ms = [2] }
"""


def messages(data, _folder):
    decoders = (codec.decode_request, codec.decode_status, codec.decode_heartbeat)
    for decode in (*decoders, codec.decode_decision, codec.decode_order):
        message = decode(data)
        # It is answered, or it goes into the journal and on to others.
        written = codec.encode(message)
        if isinstance(message, Error):
            assert codec.decode_decision(written) == message
        elif len(written) <= len(data):
            assert codec.encode(decode(written)) == written


def configuration(data, folder):
    (folder / "fogbroker.toml").write_bytes(data)
    with suppress(BadInputError):
        read_config(folder / "fogbroker.toml")


def fleets(data, folder):
    (folder / "fleet.csv").write_bytes(data)
    configuration(_WITH_FLEET.encode(), folder)


def traces(data, folder):
    (folder / "trace.csv").write_bytes(data)
    with suppress(BadInputError):
        read_trace(folder / "trace.csv")


def _seeds():
    sent = [json.dumps(message).encode() for message in _MESSAGES]
    places = ("examples", "docker/config", "tests/release/inputs")
    files = [path.read_bytes() for place in places for path in (CHECKOUT / place).glob("*.toml")]
    open_region = b'[regions.r]\nopen_fleet = true\nbilling = { currency = "EUR", per = "1h" }\n'
    return {
        messages: [*sent, sent[0] + b"\0", b"\0\0\0\0\1" + sent[0], b'{"task": nan}'],
        configuration: [*files, open_region + b"demand = { learn = true }\n"],
        fleets: [_FLEET.encode(), _FLEET.replace(",", ";").replace(".", ",").encode("utf-16")],
        traces: [*(text.encode() for text in _TRACES), _TRACES[0].encode("utf-16")],
    }


def main(name, folder, *flags):
    [(target, seeds)] = [pair for pair in _seeds().items() if pair[0].__name__ == name]
    folder = Path(folder)
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    (folder / "fleet.csv").write_text(_FLEET, encoding="utf-8")
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    arguments = [sys.argv[0], str(corpus), f"-artifact_prefix={folder}/", *flags]
    atheris.Setup(arguments, lambda data: target(data, folder))
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
