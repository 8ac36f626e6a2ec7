import os

from tests.fogcli.shell import finished, started
from tests.fogwire.region import new_region, write_config


def test_a_wrong_choice_is_refused_in_plain_words():
    refusal = finished("quote", "--region", "r", "--deadline-ms", 1, "--prefer", "luck")
    assert refusal.returncode == 2
    assert "'--prefer': 'luck' is not one of" in refusal.stderr


def test_a_reader_that_has_left_is_no_failure(serve, mosquitto, tmp_path):
    service = serve(write_config(tmp_path, new_region()), mqtt=mosquitto.url)
    reading, writing = os.pipe()
    os.close(reading)
    for command in ("status", "nodes"):
        with started(command, "--http", service.http, stdout=writing) as process:
            assert (process.stderr.read(), process.wait()) == ("", 0)
    os.close(writing)
