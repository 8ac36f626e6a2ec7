"""The pages on configuration, simulation and traces, against the commands that they show."""

import re
import shlex

import pytest

from broker.config.demand import DEMAND_KEYS
from broker.config.fleet import NODE_KEYS
from broker.config.reader import REGION_KEYS, read_config
from broker.config.services import SERVICE_KEYS
from tests.fogcli.in_process import fogbroker
from tests.servers.machine import CHECKOUT

PAGES = {
    name: (CHECKOUT / "docs" / f"{name}.md").read_text(encoding="utf-8")
    for name in ("configuration", "simulation", "traces")
}


def wording(output):
    """Seeded figures may move with numpy's version, and the columns' widths with them."""
    return re.sub(r"\d[\d.,]*", "N", output).split()


@pytest.mark.slow
def test_each_command_prints_what_its_page_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(CHECKOUT / "examples")
    shown = re.findall(r"^\$ fogbroker (.*)\n([^$`]*)", "".join(PAGES.values()), re.MULTILINE)
    assert len(shown) == 4
    for command, output in shown:
        assert wording(fogbroker(*shlex.split(command)).out) == wording(output)


def test_the_keys_in_the_manual_are_the_keys_that_are_read():
    listed = re.findall(r"^\| `(\w+)` \|", PAGES["configuration"], re.MULTILINE)
    read = {*REGION_KEYS, *DEMAND_KEYS, *NODE_KEYS, *SERVICE_KEYS, "reserved_for"}
    assert {*listed, "demand", "nodes", "services"} == read


def test_the_short_configurations_are_valid(tmp_path):
    path, sizes = tmp_path / "fog.toml", []
    for text in re.findall(r"```toml\n([^`]*)", PAGES["configuration"]):
        path.write_text(text)
        sizes.append(len(read_config(path)["plant"].vmis))
    assert sizes == [0, 2, 1]
