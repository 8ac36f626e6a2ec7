"""A journal with zones, services, a reserved VMI, a fault, a slowdown and bounded prices."""

from msgspec.structs import replace

from broker.config.model import DemandConfig
from fogwire.messages import AnnouncedVmi, Cancel, Release, ReportReady, Up
from tests.broker.accounting.books import HOURLY, region

FLOOR, CEILING = 0.5, 2.0
SETTINGS = {
    "open_fleet": True,
    "vmis": (),
    "deadlines": "hard",
    "demand": DemandConfig(learn=True),
    "billing": replace(HOURLY, floor=FLOOR, ceiling=CEILING),
    "price_scale": 1000.0,
}
CONTROL = {"zone": "hall-a", "service": "control"}


def near(slowed_ms=9.0, **faults):
    delays_ms = {"held": 2.0, "free": 8.0, "slowed": slowed_ms, "broken": 10.0}
    vmis = {name: AnnouncedVmi(processing_ms={"control": ms}) for name, ms in delays_ms.items()}
    vmis["safety"] = AnnouncedVmi(processing_ms={"control": 1.0}, reserved_for=("safety-*",))
    vmis["camera"] = AnnouncedVmi(processing_ms={"vision": 40.0})
    working = {name: vmi for name, vmi in vmis.items() if name not in faults}
    return Up(rtt_ms={"hall-a": 2.0}, vmis=working, faults=faults, reports_ready=True)


async def open_plant(database, **settings):
    plant = await region(database, **SETTINGS | settings)
    plant.node_says("near", near())
    far = {"a": AnnouncedVmi(processing_ms={"control": 2.0})}
    plant.node_says("far", Up(rtt_ms={"hall-b": 2.0}, vmis=far))
    plant.replan()
    return plant


async def a_day_at_the_plant(database):
    """Return the first grant."""
    plant = await open_plant(database)
    first = plant.allocate(20, "robot-1", request_id="first", **CONTROL)
    plant.wait(2)
    plant.node_says("near", ReportReady(lease_id=first.lease_id))
    plant.node_says("near", near(50.0, broken="no \x1b[2Janswer"))
    plant.allocate(20, "robot-2", request_id="refused", max_price=1e-6, **CONTROL)
    plant.wait(30)
    plant.allocate(20, "robot-2", request_id="slow", prefer="price", **CONTROL)
    plant.node_says(
        "near", Release(lease_id=first.lease_id, cause="failed", detail="out of memory")
    )
    plant.ask(Cancel(request_id="given up"), "robot-2")
    plant.node_says("near", near())
    await plant.commit()
    return first
