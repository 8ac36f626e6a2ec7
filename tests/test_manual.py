"""The README and the docs, against each other and against the product."""

import json
import re
import shlex
import subprocess

import pytest

from tests.fogcli.in_process import fogbroker
from tests.servers.machine import CHECKOUT, free_port, program
from tests.servers.waiting import eventually

README = (CHECKOUT / "README.md").read_text(encoding="utf-8")
PAGES = sorted((CHECKOUT / "docs").glob("*.md"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [CHECKOUT / "README.md", *PAGES], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"](docs/{page.name}) |" not in README] == []


def test_the_readmes_gateway_is_the_example_that_is_tested():
    example = (CHECKOUT / "examples/python/gateway.py").read_text()
    assert re.search(r"```python\n([^`]*)", README)[1].split() == example.split()


def test_the_readmes_request_gets_the_readmes_answer(serve, tmp_path):
    listen, ask, shown = re.search(
        r"\$ (mosquitto_sub.*) & sleep 1\n\$ (.*)\n(.*)", README
    ).groups()
    program("mosquitto_pub", install="the package mosquitto-clients")
    fogbroker("init", str(tmp_path / "fogbroker.toml"))
    port = str(free_port())
    serve(tmp_path / "fogbroker.toml", args=["--embedded-port", port])
    listening = [*shlex.split(listen), "-p", port, "-W", "60"]
    with subprocess.Popen(listening, stdout=subprocess.PIPE) as listener:
        # A repeat gets the same answer, so asking again covers a listener that is slow to start.
        asking = [*shlex.split(ask), "-p", port]
        eventually(lambda: subprocess.run(asking, check=True) and listener.poll() is not None)
        answer, expected = json.load(listener.stdout), json.loads(shown)
    varying = dict.fromkeys(["lease_id", "decided_at", "expires_at"])
    assert answer.keys() == expected.keys()
    assert answer | varying == pytest.approx(expected | varying)
