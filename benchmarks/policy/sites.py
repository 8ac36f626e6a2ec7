"""Seeded sites with zones and services, each as a region that is told its demand exactly."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np
from msgspec.structs import astuple

from benchmarks.policy.exact_chain import Audience, Chain
from broker.config.model import DemandConfig, RegionConfig, SampledRequest, Vmi, fastest_first
from broker.config.services import with_worths
from loadgen.traffic.places import Places, delays_ms_for
from loadgen.traffic.traffic import Traffic
from policy.market import Objective

HOLD_S = 60.0


def small_site(seed: int, objective: Objective) -> RegionConfig:
    """Two or three halls with a box in each, and one or two boxes in a server room.

    It has 11 to 21 VMIs, and a load of 0.5 to 4 for each. Every box runs `control`, and some run
    the slower `vision`. Each service has three deadlines.
    """
    rng = np.random.default_rng([seed, 22])
    halls = [f"hall-{at}" for at in range(rng.integers(2, 4))]
    zones = {
        f"box-{own}": {hall: rng.uniform(*((1, 3) if hall == own else (15, 40))) for hall in halls}
        for own in halls
    }
    for at in range(rng.integers(1, 3)):
        zones[f"server-{at}"] = {hall: rng.uniform(5, 12) for hall in halls}
    vmis = int(rng.integers(11, 22))
    sizes = 2 + rng.multinomial(vmis - 2 * len(zones), [1 / len(zones)] * len(zones))
    nodes = {}
    for node, size in zip(zones, sizes.tolist(), strict=True):
        in_room = node.startswith("server")
        services_ms = {"control": rng.uniform(*((1, 4) if in_room else (2, 8)))}
        if in_room or rng.random() < 0.4:
            services_ms["vision"] = rng.uniform(*((15, 35) if in_room else (30, 70)))
        nodes[node] = size, services_ms
    deadlines_ms = {"control": _spread(rng, 8, 80, 3), "vision": _spread(rng, 45, 300, 3)}
    load = vmis * float(_spread(rng, 0.5, 4, 1)[0])
    return _region(zones, nodes, _requests(rng, halls, deadlines_ms, load), objective)


def city(
    load: float, objective: Objective = "qoe", *, nodes: int = 200, zones: int = 30
) -> RegionConfig:
    """Zones and nodes of 10 VMIs, scattered over a square that is 40 ms wide.

    Every node runs `control`, half run `vision`, and each service has twelve deadlines.
    """
    rng = np.random.default_rng(22)
    spots = {f"zone-{at}": rng.uniform(0, 40, 2) for at in range(zones)}
    round_trips_ms, fleet = {}, {}
    for at in range(nodes):
        node, spot = f"node-{at}", rng.uniform(0, 40, 2)
        round_trips_ms[node] = {
            zone: 1 + float(np.hypot(*(spot - where))) for zone, where in spots.items()
        }
        services_ms = {"control": rng.lognormal(np.log(4), 0.4)}
        if at % 2:
            services_ms["vision"] = rng.lognormal(np.log(40), 0.4)
        fleet[node] = 10, services_ms
    deadlines_ms = {"control": _spread(rng, 8, 100, 12), "vision": _spread(rng, 40, 500, 12)}
    return _region(round_trips_ms, fleet, _requests(rng, [*spots], deadlines_ms, load), objective)


def one_box(objective: Objective) -> RegionConfig:
    """Ten VMIs at a load of 12, half from a service with 100 times the delays and the hold."""
    requests = tuple(
        SampledRequest("hall", service, deadline_ms * times, None, 2 / (0.6 * times), 0.6 * times)
        for service, times in (("control", 1), ("vision", 100))
        for deadline_ms in (10.0, 20.0, 40.0)
    )
    box = 10, {"control": 4.0, "vision": 499.0}
    return _region({"box": {"hall": 1.0}}, {"box": box}, requests, objective)


def traffic_of(region: RegionConfig, count: int) -> Traffic:
    """Poisson arrivals of the region's kinds of request, with exponential holds."""
    rng, kinds = np.random.default_rng(count), region.demand.requests
    rates_per_s = np.array([kind.rate_per_s for kind in kinds])
    drawn = rng.choice(len(kinds), count, p=rates_per_s / rates_per_s.sum())
    zones, services, deadlines_ms, _, _, holds_s = np.array([*map(astuple, kinds)], object)[drawn].T
    times_s = np.cumsum(rng.exponential(1 / rates_per_s.sum(), count))
    numbers = deadlines_ms.astype(float), rng.exponential(holds_s.astype(float))
    return Traffic(times_s, *numbers, Places(zones, services))


def chain_of(region: RegionConfig) -> Chain:
    """For a site whose boxes each have VMIs of one speed."""
    boxes: dict[str, list[int]] = {}
    for index, vmi in enumerate(region.vmis):
        boxes.setdefault(vmi.node, []).append(index)
    audiences = []
    for (zone, service), alike in groupby(region.demand.requests, lambda r: (r.zone, r.service)):
        kinds = sorted(alike, key=lambda kind: -kind.deadline_ms)
        delays_ms = delays_ms_for(region, zone, service)[[box[0] for box in boxes.values()]]
        deadlines_ms = np.array([kind.deadline_ms for kind in kinds])
        loads = np.array([kind.rate_per_s * kind.mean_hold_s for kind in kinds])
        qualities = region.worth_scale(service) / delays_ms
        audiences.append(
            Audience(zone, service, delays_ms, qualities, deadlines_ms, 1 / deadlines_ms, loads)
        )
    return Chain(list(boxes.values()), audiences, region.objective)


def _spread(rng: np.random.Generator, least: float, most: float, count: int) -> list[float]:
    """Even in the logarithm."""
    return [float(f"{each:.3g}") for each in least * (most / least) ** rng.random(count)]


def _requests(
    rng: np.random.Generator, zones: list[str], deadlines_ms: Mapping[str, list[float]], load: float
) -> tuple[SampledRequest, ...]:
    by_zone, by_service = (rng.dirichlet([4] * len(each)) for each in (zones, deadlines_ms))
    by_class = {name: rng.dirichlet([3] * len(each)) for name, each in deadlines_ms.items()}
    return tuple(
        SampledRequest(zone, service, deadline_ms, None, float(rate_per_s * share), HOLD_S)
        for zone, zone_share in zip(zones, by_zone, strict=True)
        for service, rate_per_s in zip(
            by_class, by_service * zone_share * load / HOLD_S, strict=True
        )
        for deadline_ms, share in zip(deadlines_ms[service], by_class[service], strict=True)
    )


def _region(
    zones: dict[str, dict[str, float]],
    nodes: Mapping[str, tuple[int, dict[str, float]]],
    requests: tuple[SampledRequest, ...],
    objective: Objective,
) -> RegionConfig:
    vmis = []
    for node, (size, services_ms) in nodes.items():
        rtt_ms = max(zones[node].values())
        fastest_ms = rtt_ms + min(services_ms.values())
        vmis += [Vmi(node, str(at), fastest_ms, None, rtt_ms, services_ms) for at in range(size)]
    deadlines_ms = tuple({kind.deadline_ms: None for kind in requests})
    demand = DemandConfig(
        learn=True,
        rates_per_s=(sum(kind.rate_per_s for kind in requests),),
        mean_hold_s=HOLD_S,
        deadlines_ms=deadlines_ms,
        weights=(1.0,) * len(deadlines_ms),
        requests=requests,
    )
    region = RegionConfig(
        name="site",
        policy="steady",
        objective=objective,
        demand=demand,
        vmis=fastest_first(vmis),
        zones=zones,
    )
    return with_worths(region, {})
