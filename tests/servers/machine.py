"""What this machine offers the tests: programs, a Docker engine, ports and a cache."""

import functools
import os
import random
import shlex
import shutil
import socket
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path

from filelock import FileLock

CHECKOUT = Path(__file__).resolve().parents[2]
LOOPBACK = "127.0.0.1"

_ports_given: set[int] = set()


class MissingToolError(Exception):
    """Something is not installed. The test that raises this is skipped, or fails in CI."""


class CommandFailedError(AssertionError):
    pass


def program(name: str, *, install: str, also_in: tuple[Path, ...] = ()) -> str:
    """The path of a program. `install` names what provides it."""
    folders = [*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin", *map(str, also_in)]
    if found := shutil.which(name, path=os.pathsep.join(folders)):
        return found
    raise MissingToolError(f"{name} is not installed: install {install}")


def cache_directory() -> Path:
    """Where downloads are kept between runs, outside the checkout."""
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fogbroker-tests"
    path.mkdir(parents=True, exist_ok=True)
    return path


def free_port() -> int:
    """A free loopback port below the ephemeral range.

    The kernel never lends such a port to a client, so it is still free when its server restarts.
    """
    for port in random.SystemRandom().sample(range(10_000, 30_000), 200):
        if port in _ports_given:
            continue
        with socket.socket() as probe:
            try:
                probe.bind((LOOPBACK, port))
            except OSError:
                continue
        _ports_given.add(port)
        return port
    raise OSError("found no free loopback port")


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((LOOPBACK, port)) == 0


@functools.cache
def use_docker() -> bool:
    """Whether a Docker engine answers. TEST_SERVERS=local asks for local programs regardless."""
    if os.environ.get("TEST_SERVERS") == "local":
        return False
    if not os.environ.get("DOCKER_HOST") and not Path("/var/run/docker.sock").exists():
        return False
    import docker

    try:
        client = docker.from_env(timeout=5)
        client.ping()
        client.close()
    except (docker.errors.DockerException, OSError):
        return False
    return True


def cached(name: str, make: Callable[[Path], None]) -> Path:
    """A folder in the cache, which `make` fills on first use. It is there whole or not at all."""
    folder = cache_directory() / name
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            partial = Path(f"{folder}.partial")
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            make(partial)
            partial.rename(folder)
    return folder


def run(*command: str | Path, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
    """A command's standard output. If it fails, the error shows all that it printed."""
    result = subprocess.run(
        command, cwd=cwd, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    if result.returncode:
        raise CommandFailedError(
            f"{shlex.join(map(str, command))} exited with status {result.returncode}:\n"
            f"{result.stdout[-6000:]}\n{result.stderr[-6000:]}"
        )
    return result.stdout
