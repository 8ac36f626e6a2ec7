"""Running the `fogbroker` command as a user does."""

import contextlib
import subprocess

from tests.servers.service import FOGBROKER, environment


@contextlib.contextmanager
def started(*words, env=None, **options):
    """In a process group of its own, as a terminal would run it."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    command = [*FOGBROKER, *map(str, words)]
    with subprocess.Popen(
        command, env=environment(env), text=True, process_group=0, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(*words, **options):
    with started(*words, **options) as process:
        output, errors = process.communicate()
    assert "Traceback" not in errors, errors
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)
