"""The commands and values that docs/kubernetes.md prints, for the tests to use as they stand."""

import re

import yaml

from tests.servers.machine import CHECKOUT

_PARTS = re.split(r"(?m)^#+ (.+)\n", (CHECKOUT / "docs/kubernetes.md").read_text())
_SECTIONS = dict(zip(_PARTS[1::2], _PARTS[2::2], strict=True))


def _blocks(heading, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", _SECTIONS[heading])


def _filled(text, placeholders):
    for placeholder, value in (placeholders or {}).items():
        text = text.replace(placeholder, value)
    return text


def script(heading, placeholders=None):
    """A section's shell commands. `placeholders` are what a reader would put in."""
    blocks = _blocks(heading, "sh")
    assert blocks, f"{heading} has no commands"
    return _filled("".join(blocks), placeholders)


def commands(heading, placeholders=None):
    return re.split(r"(?<![\\|])\n", script(heading, placeholders).strip())


def values(heading, placeholders=None):
    (block,) = _blocks(heading, "yaml")
    return yaml.safe_load(_filled(block, placeholders))


EXAMPLE_VALUES = {heading: values(heading) for heading in _SECTIONS if _blocks(heading, "yaml")}
