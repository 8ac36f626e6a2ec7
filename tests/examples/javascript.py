"""Running the Node.js example from a copy, so that nothing is installed in the checkout."""

import contextlib
import json
import shutil
import signal

from tests.servers.machine import CHECKOUT
from tests.servers.npm import node, node_modules
from tests.servers.running import Process
from tests.servers.service import environment


@contextlib.contextmanager
def javascript_gateway(folder, *words):
    """Gives its process, and a function that reads what it has printed."""
    ignored = shutil.ignore_patterns("node_modules")
    copy = shutil.copytree(CHECKOUT / "examples/node", folder / "node", ignore=ignored)
    dependencies = json.loads((copy / "package.json").read_text())["dependencies"]
    (copy / "node_modules").symlink_to(node_modules(dependencies))
    log = copy / "log"
    process = Process([node(), "gateway.mjs", *words], log, cwd=copy, env=environment())
    try:
        yield process, log.read_text
    finally:
        process.end(signal.SIGKILL, 30)
        print(log.read_text())
