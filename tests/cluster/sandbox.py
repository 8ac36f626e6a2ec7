"""A network with no way out, and daemons in it that cannot outlive the tests.

The network and the daemons have namespaces of their own, which no name keeps alive. Their first
process waits on a pipe from this one. However this process ends, even by SIGKILL, the pipe closes,
the kernel ends every daemon, and the shell around them deletes their folder.
"""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.servers.machine import MissingToolError, program, run
from tests.servers.waiting import eventually

# /proc is still the machine's, so it gives the first process's id as the machine knows it.
_HOLD = """
unshare --net --pid --fork sh -c 'read -r id _ </proc/self/stat; echo "$id"; read -r _'
rm -rf "$1"
"""


class Sandbox:
    def __init__(self, first_process: int, folder: Path) -> None:
        self.folder = folder
        self.enter = (program("nsenter", install="util-linux"), f"-t{first_process}", "--net")
        self.daemons: dict[str, subprocess.Popen] = {}

    def run(self, *command: str | Path) -> str:
        return run(*self.enter, *command, cwd=self.folder)

    def start(self, name: str, *command: str | Path) -> None:
        with (self.folder / f"{name}.log").open("ab") as log:
            self.daemons[name] = subprocess.Popen(
                [*self.enter, "--pid", *command],
                cwd=self.folder,
                env={"PATH": os.environ["PATH"], "HOME": str(self.folder)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def wait_for(self, condition: Callable[[], object], what: str, timeout_s: float) -> None:
        """Gives up at once, with its log, if a daemon exits."""

        def holds() -> object:
            for name, daemon in self.daemons.items():
                assert daemon.poll() is None, f"{name} exited:\n{self.log(name)}"
            return condition()

        eventually(holds, what=what, timeout_s=timeout_s)

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")[-4000:]


@contextmanager
def sandbox() -> Iterator[Sandbox]:
    if os.getuid() != 0:
        raise MissingToolError("the tests' own Kubernetes needs root, for a network namespace")
    ip = program("ip", install="the package iproute2")
    folder = Path(tempfile.mkdtemp(prefix="fogbroker-cluster-"))
    folder.chmod(0o711)
    # In a process group of its own, so that Ctrl-C does not stop it from clearing up.
    holder = subprocess.Popen(
        ["sh", "-c", _HOLD, "hold", folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        process_group=0,
    )
    daemons = {}
    try:
        if not (first_process := holder.stdout.readline()):
            raise MissingToolError("this machine does not let root make a network namespace")
        box = Sandbox(int(first_process), folder)
        daemons = box.daemons
        box.run(ip, "link", "set", "lo", "up")
        yield box
    finally:
        holder.communicate()
        for daemon in daemons.values():
            daemon.wait()
