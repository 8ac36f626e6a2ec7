"""A plant with two halls, for tests of zones and services."""

from broker.config.model import DemandConfig
from fogwire.messages import AnnouncedVmi, Up
from tests.broker.allocator.harness import Harness

LEARNING = {
    **{"open_fleet": True, "vmis": (), "policy": "steady", "window_s": None, "deadlines": "hard"},
    **{"demand": DemandConfig(learn=True), "objective": "qoe"},
}
BOTH = {"vision": 40.0, "control": 2.0}
HALLS = {"box-a": {"hall-a": 2.0, "hall-b": 40.0}, "box-b": {"hall-a": 40.0, "hall-b": 2.0}}


def box(rtt_ms, kind=Up, reserved=(), vmis=None, **fields):
    vmis = {"a": BOTH, "b": {"control": 2.0}} if vmis is None else vmis
    announced = {
        name: AnnouncedVmi(processing_ms=ms, reserved_for=("safety-*",) * (name in reserved))
        for name, ms in vmis.items()
    }
    return kind(rtt_ms=rtt_ms, vmis=announced, **fields)


def plant(boxes=None, **settings):
    harness = Harness(**LEARNING | settings)
    for name, message in (boxes or {name: box(rtt) for name, rtt in HALLS.items()}).items():
        harness.node_says(name, message)
    harness.replan()
    return harness
