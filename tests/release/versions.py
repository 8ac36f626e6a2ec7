"""The code under observation. One procedure records a release and checks today's code."""

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from typer.testing import CliRunner

from fogcli.main import app
from tests.release import released
from tests.servers.machine import CHECKOUT, run
from tests.servers.service import environment

PINNED = [Path(__file__).with_name("pinned") / commit for commit in released.RELEASES.values()]
"""A folder for each release, named for its commit. The oldest is first."""


@dataclass(frozen=True)
class Version:
    checkout: Path
    python: tuple[str, ...]

    @property
    def command(self):
        return (*self.python, "-m", "fogcli")

    @property
    def agent(self):
        return (*self.python, "-m", "fogwire.agent")

    def spawn(self, *words, env=None):
        """What a `fogbroker` command prints, run in a process of its own. It must succeed."""
        return run(*self.command, *map(str, words), env=environment(env))

    def call(self, *words, env=None):
        """The same, for a command that leaves signals and logging alone."""
        return self.spawn(*words, env=env)

    def service(self, config, **options):
        return released.service(config, command=self.command, **options)


class _Today(Version):
    def call(self, *words, env=None):
        """In this process, which saves loading scipy for each command."""
        variables = {**dict.fromkeys(os.environ), **environment(env)}
        result = CliRunner().invoke(app, [*map(str, words)], env=variables, catch_exceptions=False)
        assert result.exit_code == 0, f"fogbroker {words[0]} failed:\n{result.output}"
        return result.stdout


TODAY = _Today(CHECKOUT, ("env", f"PYTHONPATH={CHECKOUT}", sys.executable, "-P"))


def version_at(commit):
    return Version(released.checkout(commit), released.python(commit))


def has_open_fleets(inputs):
    """Whether their release has open fleets, and so the agent, learning and bills."""
    return (inputs / "node-every-key.toml").exists()


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))
