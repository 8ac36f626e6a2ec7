import json

import pytest

from fogwire.errors import SettingsError
from fogwire.messages import Up
from fogwire.nodes.announcement import NodeAnnouncement
from fogwire.protocol.codec import MAX_MESSAGE_BYTES, encode


def said(announcement):
    return json.loads(encode(announcement.heartbeat(Up, "c" * 64)))


@pytest.fixture
def announcement():
    announcement = NodeAnnouncement(2.0, reports_ready=False)
    announcement.change(1, {"a": 5, "b": {"processing_ms": {"vision": 40, "control": 2}}}, None)
    return announcement


def test_a_fault_takes_its_vmi_or_only_its_service_off_the_list_until_it_is_cleared(announcement):
    whole = said(announcement)
    announcement.change(None, None, {"a": "no power", "b": {"vision": "no camera"}})
    assert said(announcement)["vmis"] == {"b": {"processing_ms": {"control": 2}}}
    assert said(announcement)["faults"] == {"a": "no power", "b": "vision: no camera"}
    announcement.change(None, None, {})
    assert said(announcement) == whole


def test_a_vmi_that_has_only_its_default_service_left_says_so_in_a_table(announcement):
    announcement.change(None, None, {"a": {"vision": "no camera"}})
    assert said(announcement)["vmis"]["a"] == {"processing_ms": {"default": 5}}


def test_a_node_whose_vmis_are_configured_says_that_its_faults_have_gone():
    announcement = NodeAnnouncement(2.0, reports_ready=False)
    assert "faults" not in said(announcement)
    announcement.change(None, None, {})
    assert said(announcement)["faults"] == {}


def test_a_refused_change_changes_nothing(announcement):
    before = said(announcement)
    with pytest.raises(SettingsError):
        announcement.change(9, {"a": 1}, {"a": None})
    announcement.change(None, None, None)
    assert said(announcement) == before


def test_the_faults_of_a_whole_large_node_are_cut_to_fit(announcement):
    names = [f"vmi-{number}" for number in range(1500)]
    announcement.change(None, dict.fromkeys(names, 1), dict.fromkeys(names, "no power; " * 20))
    assert len(encode(announcement.heartbeat(Up, "c" * 64))) <= MAX_MESSAGE_BYTES
    assert said(announcement)["vmis"] == {}
    assert all(said_of.startswith("no power") for said_of in said(announcement)["faults"].values())
    assert list(said(announcement)["faults"]) == names
