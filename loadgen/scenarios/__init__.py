"""The example configurations that ship with the package: `factory` and `paper`."""

import os
from pathlib import Path

from broker.config.reader import config_files
from broker.errors import BadInputError
from broker.reports.files import writing


def example_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.toml")


def write_example(
    name: str, path: Path, *, replace: bool = False, learn: bool = False
) -> list[Path]:
    """Copy an example to `path`, with its fleet file beside it. Return the files written.

    With `learn`, the factory's demand becomes a first guess. The paper's policy cannot learn.
    """
    config, *fleets = config_files(example_path(name))
    text = config.read_bytes()
    contents = {path: text.replace(b"# learn = true", b"learn = true") if learn else text}
    for fleet in fleets:
        target = path.parent / fleet.name
        if target == path:
            raise BadInputError(f"{path}: the example's fleet file has this name; choose another")
        with writing(target):
            if not (target.is_file() and target.read_bytes() == fleet.read_bytes()):
                contents[target] = fleet.read_bytes()
    for target in contents:
        if os.path.isdir(target):  # noqa: PTH112 - unlike Path.is_dir, this never raises
            raise BadInputError(f"{target} is a folder; name a file, such as fogbroker.toml")
        if os.path.lexists(target) and not replace:
            raise BadInputError(f"{target} exists already; --force replaces it")
    for target, content in contents.items():
        with writing(target), target.open("wb" if replace else "xb") as file:
            file.write(content)
    return list(contents)
