"""A released commit, checked out beside today's code, and the commands that run it.

    run(*released.fogbroker(), "ledger", "--state", journal)
    run(*released.python(), "gateway.py")  # whose `import fogwire` gives the released client
    with released.service(config, mqtt=mosquitto.url) as old_service: ...

The released code runs on this interpreter, with the libraries that are installed in it.
"""

import compileall
import sys
from pathlib import Path

from tests.servers.machine import (
    CHECKOUT,
    CommandFailedError,
    MissingToolError,
    cached,
    program,
    run,
)
from tests.servers.service import FOGBROKER, Service

RELEASES = {"0.1.0": "7607d4c", "0.2.0": "6fd80a6"}
"""Each version's commit, oldest first."""
COMMIT = RELEASES["0.1.0"]


def checkout(commit: str = COMMIT) -> Path:
    """The commit's files, in the tests' cache. Every test shares them, so change none."""

    def unpack(folder: Path) -> None:
        git, archive = program("git", install="git"), folder / "release.tar"
        try:
            run(git, "archive", "--output", archive, commit, cwd=CHECKOUT)
        except CommandFailedError as error:
            raise MissingToolError(
                f"commit {commit} cannot be read: use a clone with the whole history. {error}"
            ) from None
        run(program("tar", install="tar"), "-xf", archive, cwd=folder)
        archive.unlink()
        compileall.compile_dir(folder, quiet=1)

    return cached(f"release-{commit}", unpack)


def python(commit: str = COMMIT) -> tuple[str, ...]:
    """A Python that imports the commit's packages, from whichever folder it is run in."""
    return ("env", f"PYTHONPATH={checkout(commit)}", sys.executable, "-P")


def fogbroker(commit: str = COMMIT) -> tuple[str, ...]:
    return (*python(commit), "-m", "fogcli")


def service(config: Path, *, command: tuple[str, ...] | None = None, **options) -> Service:
    """A `Service` on the released code, or on another `fogbroker` command. `with` starts it."""
    old = Service(config, **options)
    old.command[: len(FOGBROKER)] = command or fogbroker()
    return old
