"""Building docker/Dockerfile and running the result, with buildah and no engine."""

import json
import os
import ssl
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.servers.machine import CHECKOUT, program, run
from tests.servers.tools import debian_with_python


class Image:
    def __init__(self, buildah, name):
        self.buildah, self.name = buildah, name
        self.config = json.loads(run(*buildah, "inspect", name))["OCIv1"]["config"]
        self.entry_point = self.config["Entrypoint"]
        self._container = run(*buildah, "from", "--pull-never", name).strip()

    def command(self, words):
        """The command that runs `words` in the image, as the image's own user."""
        return [*self.buildah, "run", "--isolation=chroot", self._container, *words]


@contextmanager
def built_image(parent=None):
    """`parent` is the folder in which its store is made."""
    installed = program("buildah", install="the package buildah")
    root = debian_with_python()
    with tempfile.TemporaryDirectory(prefix="fogbroker-image-", dir=parent) as store:
        buildah = [installed, "--storage-driver=vfs", f"--root={store}/a", f"--runroot={store}/b"]
        base = run(*buildah, "from", "scratch").strip()
        run(*buildah, "add", base, root, "/")
        # pip in the build must reach the index that pip reaches here.
        authorities = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
        run(*buildah, "add", base, Path(authorities).resolve(), "/etc/pip-authorities.pem")
        run(*buildah, "config", "--env=PIP_CERT=/etc/pip-authorities.pem", base)
        if index := os.environ.get("PIP_INDEX_URL"):
            run(*buildah, "config", f"--env=PIP_INDEX_URL={index}", base)
        run(*buildah, "commit", "--rm", base, "localhost/base")
        run(
            *(*buildah, "build", "--isolation=chroot", "--pull-never", "--tag=fogbroker"),
            *("--build-arg=BASE_IMAGE=localhost/base", "--file=docker/Dockerfile", "."),
            cwd=CHECKOUT,
        )
        yield Image(buildah, "localhost/fogbroker")
