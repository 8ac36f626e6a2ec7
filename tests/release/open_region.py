"""Trade in `dock`, the journals' region that has an open fleet, learns, and charges by the hour."""

from tests.servers.waiting import eventually

_FLEET = {
    "box-1": {"a": 1, "b": 1.5, "c": 2, "d": 2.5},
    "box-2": {"a": 3, "b": 3.5},
}


def announce(wire, service):
    for node in _FLEET:
        _say_up(wire, node)
    vmis = sum(map(len, _FLEET.values()))
    eventually(lambda: sum(node["free"] for node in _status(service)["nodes"]) == vmis)


def teach(wire, service):
    """Enough short leases for a few estimates of the demand."""
    for number in range(60):
        gateway = ("acme-1", "acme-2", "crane")[number % 3]
        request = {"request_id": f"lesson-{number}", "deadline_ms": (20, 10, 5, 5)[number % 4]}
        answer = wire.ask("dock", gateway, request)
        if answer["type"] == "granted":
            release = {"type": "release", "lease_id": answer["lease_id"], "request_id": "done"}
            wire.ask("dock", gateway, release)
    eventually(lambda: service.metric("fogbroker_plans_total", region="dock") >= 3)


def slow_and_cordon(wire, lease):
    """Leave a lease of acme-1 `degraded`, and a node cordoned."""
    _say_up(wire, lease["node"], **{lease["vmi"]: 50})
    wire.wait_for("fog/dock/decisions/acme-1", type="degraded")
    wire.publish("fog/dock/status/box-2", {"type": "cordon"})
    wire.wait_for("fog/dock/nodes/box-2", type="sync", cordoned=True)


def trade_on(wire):
    """The new lease's VMI and price are left out, since they follow what is learnt from now on."""

    def ask(request_id, **message):
        return wire.ask("dock", "acme-1", {"request_id": request_id, **message})

    oldest = ask("held", type="list")["leases"][0]["lease_id"]
    granted = ask("new", deadline_ms=5)
    return {
        "a new rate": {key: granted.get(key) for key in ("node", "currency", "price_period_s")},
        "renew a rate": ask("renew-old", type="renew", lease_id=oldest),
        "release a rate": ask("release-old", type="release", lease_id=oldest),
    }


def _say_up(wire, node, **changed_ms):
    vmis = {
        name: {"processing_ms": ms, "address": f"http://{node}/{name}"}
        for name, ms in (_FLEET[node] | changed_ms).items()
    }
    wire.publish(f"fog/dock/status/{node}", {"type": "up", "rtt_ms": 0.5, "vmis": vmis})


def _status(service):
    return service.status()["regions"]["dock"]
