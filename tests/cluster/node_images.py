"""The images for the emulated node, which can pull none, as one archive in Docker's format.

Each layer is in it once and is not compressed, since unpacking is slow to emulate.
"""

import hashlib
import json
import re
import shutil
import sys
from pathlib import Path

import yaml

from tests.deploy.chart import CHART
from tests.deploy.image import built_image
from tests.release import released
from tests.servers.machine import program, run

REPOSITORY, TAG, RELEASED_TAG = "localhost/fogbroker", "today", "released"
PAUSE = "localhost/pause:1"


def write_images(folder: Path, released_commit: str) -> Path:
    blobs, archive = folder / "blobs", folder / "images.tar"
    with built_image(folder) as image:
        run(*image.buildah, "push", "--disable-compression", image.name, f"dir:{blobs}")
    layers = [
        each["digest"] for each in json.loads((blobs / "manifest.json").read_text())["layers"]
    ]

    # The release's package comes before today's on the path, and runs on the same libraries.
    old_layers = [*layers, _layer(blobs, _release(released_commit, folder / "released"))]
    old = image.config | {"Env": [*image.config["Env"], "PYTHONPATH=/opt/released"]}
    # Left to itself, Mosquitto's image only sleeps, which is all that a pod's pause image does.
    small_layers = [_layer(blobs, _busybox_with_mosquitto(folder / "small"))]
    small = {"Env": ["PATH=/bin"], "User": "65535:65535", "Entrypoint": ["/bin/sleep", "inf"]}
    mosquitto = yaml.safe_load((CHART / "values.yaml").read_text())["mosquitto"]["image"]
    images = [
        _image(blobs, [f"{REPOSITORY}:{TAG}"], image.config, layers),
        _image(blobs, [f"{REPOSITORY}:{RELEASED_TAG}"], old, old_layers),
        _image(blobs, [mosquitto, PAUSE], small, small_layers),
    ]
    (blobs / "manifest.json").write_text(json.dumps(images))
    names = [blob.name for blob in blobs.iterdir()]
    run("tar", "--create", "--remove-files", "--file", archive, *names, cwd=blobs)
    return archive


def _release(commit: str, root: Path) -> Path:
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    run(*install, "--target", root / "opt/released", released.checkout(commit))
    return root


def _busybox_with_mosquitto(root: Path) -> Path:
    """This machine's Mosquitto. As in the public image, the shell is BusyBox's."""
    busybox = program("busybox", install="the package busybox-static")
    servers = [program(name, install="mosquitto") for name in ("mosquitto", "mosquitto_passwd")]
    (root / "bin").mkdir(parents=True)
    for path in (busybox, *servers):
        shutil.copy(path, root / "bin")
    for applet in set(run(busybox, "--list").split()) - {"busybox"}:
        (root / "bin" / applet).symlink_to("busybox")
    for library in set(re.findall(r"(/\S+) \(0x", run("ldd", *servers))):
        copy = root / library.lstrip("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(library, copy)
    return root


def _layer(blobs: Path, root: Path) -> str:
    run("tar", "--create", "--file", blobs / "new", "--directory", root, ".")
    digest = hashlib.sha256((blobs / "new").read_bytes()).hexdigest()
    (blobs / "new").rename(blobs / digest)
    return f"sha256:{digest}"


def _image(blobs: Path, names: list[str], config: dict, layers: list[str]) -> dict:
    platform = {"architecture": "amd64", "os": "linux"}
    text = json.dumps(
        platform | {"config": config, "rootfs": {"type": "layers", "diff_ids": layers}}
    )
    file = blobs / f"{hashlib.sha256(text.encode()).hexdigest()}.json"
    file.write_text(text)
    files = [layer.removeprefix("sha256:") for layer in layers]
    return {"Config": file.name, "RepoTags": names, "Layers": files}
