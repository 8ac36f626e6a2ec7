"""The README and the docs, against each other and against the product."""

import os
import re
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from signal import SIGKILL, SIGTERM

import pytest

from tests.servers.machine import CHECKOUT, free_port, run
from tests.servers.running import Process
from tests.servers.service import environment, http_get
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
    example = (CHECKOUT / "examples/python/blocking.py").read_text()
    assert re.search(r"```python\n([^`]*)", README)[1].split() == example.split()


def steady(output):
    """Without the ids, the times and the spacing that differ from run to run."""
    return re.sub(r"[0-9a-f]{24,}|\d{4}-\S+?Z|\S+ ago", "*", output).split()


@pytest.mark.server
def test_getting_started_goes_as_it_says(tmp_path):
    page = (CHECKOUT / "docs/getting-started.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"(?s)Save this as `(\S+)`.*?```toml\n(.*?)```", page):
        (tmp_path / name).write_text(text)
    mqtt, http = free_port(), f"127.0.0.1:{free_port()}"
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    here = {"cwd": tmp_path, "env": environment({"PATH": path, "FOGBROKER_HTTP": http})}
    serve, join = map(shlex.split, re.findall(r"```sh\n(fog.*)\n```", page))
    with ExitStack() as running:
        service = Process([*serve, "--embedded-port", str(mqtt)], tmp_path / "serve.log", **here)
        running.callback(service.end, SIGTERM, 30)
        eventually(lambda: http_get(f"http://{http}/readyz")[0] == 200, timeout_s=90)
        here["env"] = here["env"] | {"FOGBROKER_MQTT": f"mqtt://127.0.0.1:{mqtt}"}
        running.callback(Process(join, tmp_path / "node.log", **here).end, SIGKILL, 30)
        eventually(lambda: '"vmis_in_service":2' in http_get(f"http://{http}/status")[1])
        sessions, printed = re.findall(r"(?s)```console\n\$ (.*?)\n(.*?)```", page), ""
        for command, shown in sessions:
            lease_id = "".join(re.findall(r"lease (\w{32})", printed))
            printed = run(*shlex.split(re.sub(r"\w{32}", lease_id, command)), **here)
            assert steady(printed) == steady(shown)
    assert [command.split()[1] for command, _ in sessions] == ["nodes", "ask", "release", "ledger"]


def test_the_architecture_page_names_every_folder():
    page = (CHECKOUT / "docs/architecture.md").read_text(encoding="utf-8")
    picture = re.search(r"(?s)```text(.*?)```", page)[1]
    packages = [
        CHECKOUT / name for name in ("fogcli", "fogsim", "loadgen", "broker", "policy", "fogwire")
    ]
    folders = {file.parent.name for each in packages for file in each.glob("*/__init__.py")}
    assert set(re.findall(r"([a-z]+)/", picture)) == folders
