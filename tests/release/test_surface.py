"""What a release offered is still offered. Additions pass; removals and renames fail."""

import pytest

from tests.release import agents, surface
from tests.release.compare import assert_kept
from tests.release.versions import PINNED, TODAY, has_open_fleets, read_json

# One worker takes them all, so that each fixture runs once.
pytestmark = pytest.mark.xdist_group("released-surface")


@pytest.fixture(scope="module")
def pinned(release):
    return read_json(release / "surface.json")


@pytest.fixture(scope="module")
def declared():
    return surface.declared(TODAY)


@pytest.fixture(scope="module")
def observed(release, tmp_path_factory):
    return surface.observed(TODAY, release / "inputs", tmp_path_factory.mktemp("surface"))


@pytest.mark.parametrize("part", ["exports", "commands", "variables", "messages"])
def test_the_code_still_declares_its(part, pinned, declared):
    assert_kept(pinned[part], declared[part])


@pytest.mark.parametrize("part", ["routes", "status keys", "metrics", "json keys"])
def test_the_service_and_the_commands_still_give_their(part, pinned, observed):
    assert_kept(pinned[part], observed[part])


def test_csv_columns_are_neither_added_nor_moved(pinned, observed):
    assert observed["csv columns"] == pinned["csv columns"]


def test_each_topic_still_carries_its_messages(pinned):
    assert_kept(pinned["topics"], surface.topics(TODAY))


def test_the_chart_still_takes_its_values(pinned):
    assert_kept(pinned["chart"], surface.chart(TODAY))


@pytest.mark.parametrize(
    "folder", [each for each in PINNED if has_open_fleets(each / "inputs")], ids=lambda f: f.name
)
def test_the_agent_still_takes_its_flags_and_keys(folder):
    pinned = read_json(folder / "surface.json")["agent"]
    assert_kept(pinned, agents.surface(TODAY, folder / "inputs"))


def test_every_configuration_key_is_still_read(release, pinned):
    assert_kept(pinned["configuration"], surface.configuration(TODAY, release / "inputs"))
