"""A plant of two halls and two services, whose nodes and gateways are a raw MQTT client."""

from tests.servers.waiting import eventually

CONFIG = """
[regions.plant]
open_fleet = true
objective = "qoe"
node_grace = "1h"
billing = { currency = "EUR", price = 0.000004, at_ms = 20, floor = 0.000001 }
"""
BOTH = {"processing_ms": {"vision": 40, "control": 2}}
NODES = {
    "box-a": {"rtt_ms": {"hall-a": 2, "hall-b": 45}, "vmis": {"gpu-1": BOTH, "gpu-2": BOTH}},
    "box-b": {
        "rtt_ms": {"hall-b": 3},
        "vmis": {
            "cpu": {"processing_ms": {"control": 3}},
            "spare": {"processing_ms": {"control": 3}, "reserved_for": ["safety-*"]},
        },
    },
}
CRASH = "exited with status 1: ModuleNotFoundError: No module named 'cv2'"


class Plant:
    def __init__(self, service, client):
        self.service, self.client = service, client

    def open(self):
        for node in NODES:
            self.announce(node)
        self.once(lambda region: region["vmis_in_service"] == 4)
        return self

    def announce(self, node, **changes):
        self.say(node, **{"type": "up", **NODES.get(node, {}), **changes})

    def say(self, node, **message):
        self.client.publish(f"status/{node}", **message)

    def ask(self, gateway, service="vision", zone="hall-a", deadline_ms=100, **fields):
        terms = {"service": service, "zone": zone, "prefer": "price", **fields}
        return self.client.ask(gateway, deadline_ms=deadline_ms, **terms)

    def crash(self, gateway, detail=CRASH):
        """Take a lease whose worker fails. `{lease}` in the detail stands for its id."""
        grant = self.ask(gateway)
        lease_id = grant["lease_id"]
        ending = {"cause": "failed", "detail": detail.replace("{lease}", lease_id)}
        self.say(grant["node"], type="release", lease_id=lease_id, **ending)
        self.client.wait_for(f"decisions/{gateway}", type="revoked", lease_id=lease_id)
        return grant

    def region(self):
        return self.service.status()["regions"]["plant"]

    def once(self, holds):
        """The region's status, once something holds of it."""
        return eventually(lambda: holds(region := self.region()) and region)

    def problem(self, kind):
        def of_kind():
            return [each for each in self.region()["problems"] if each["kind"] == kind]

        return eventually(of_kind, what=kind)[0]
