import random

import pytest

from fogwire.transport.mqtt import packets


def test_a_stream_gives_the_same_packets_wherever_it_is_cut():
    topic, chance = packets.spell_topic("a/é"), random.Random(1)
    # Around each size at which the length takes one more byte.
    payloads = [b"@" * size for size in (0, 119, 120, 16_375, 16_376, 2_097_143, 2_097_144)]
    ping_response, retained_at_qos_0 = b"\xd0\x00", b"\x31\x04\x00\x01tp"
    stream = retained_at_qos_0 + b"".join(
        packets.publish(topic, 300, payload) + packets.pubacks([7, 65_535]) + ping_response
        for payload in payloads
    )
    splitter, messages, confirmed, others, at = packets.Splitter(), [], [], b"", 0
    while at < len(stream):
        size = chance.choice([1, 1, 1, 2, 3, 100 if at < 40_000 else 50_000])
        more = splitter.feed(stream[at : at + size])
        messages, confirmed, others = messages + more[0], confirmed + more[1], others + more[2]
        at += size
    assert messages == [(b"t", b"p", 0, True), *(("a/é".encode(), p, 300, False) for p in payloads)]
    assert (confirmed, others) == ([7, 65_535] * 7, ping_response * 7)


def test_a_length_of_five_bytes_is_refused():
    with pytest.raises(ValueError, match="not MQTT"):
        packets.Splitter().feed(b"\x30\xff\xff\xff\xff\x01")
