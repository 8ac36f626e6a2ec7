"""Packages from npm, installed once into the cache."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

from tests.servers.machine import cached, program, run

_INSTALL = "Node.js 20 or later, and npm"


def node() -> str:
    return program("node", install=_INSTALL)


def node_modules(dependencies: Mapping[str, str]) -> Path:
    manifest = json.dumps({"dependencies": dependencies})

    def install(folder: Path) -> None:
        (folder / "package.json").write_text(manifest)
        npm = program("npm", install=_INSTALL)
        run(npm, "install", "--no-audit", "--no-fund", "--ignore-scripts", cwd=folder)

    digest = hashlib.sha256(manifest.encode()).hexdigest()[:12]
    return cached(f"{next(iter(dependencies))}-{digest}", install) / "node_modules"
