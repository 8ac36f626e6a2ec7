"""A node's delays by zone and by service: those in its file, and those that it measures."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

from fogwire.agent.addresses import Endpoint
from fogwire.agent.measuring import Gauge
from fogwire.agent.samplers import time_connect, time_get
from fogwire.agent.settings import EVERY, Settings, announced_rtt_ms
from fogwire.messages import DEFAULT_SERVICE
from fogwire.nodes.announcement import RoundTrips, Vmis


class NodeDelays:
    """Entering takes the first readings, and they are kept current inside the block."""

    def __init__(self, settings: Settings, on_change: Callable[[], None]) -> None:
        self._settings = settings
        self._on_change = on_change
        self._gauges: dict[str | Endpoint, Gauge] = {}
        """By what they time, so that VMIs which share a probe do not each load it."""
        self._tasks: list[asyncio.Task[None]] = []
        for zone, delay in settings.zones.items():
            self._measure(delay, "rtt_to" if zone == EVERY else f"the rtt_to of the zone {zone}")
        for name, vmi in (settings.vmis or {}).items():
            for service, delay in vmi.services.items():
                which = "" if service == DEFAULT_SERVICE else f" for {service}"
                self._measure(delay, f"the probe of VMI {name}{which}")

    async def __aenter__(self) -> Self:
        await asyncio.gather(*(gauge.start() for gauge in self._gauges.values()))
        self._tasks = [
            asyncio.create_task(gauge.follow(self._settings.measure_every_s, self._on_change))
            for gauge in self._gauges.values()
        ]
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for gauge in self._gauges.values():
            gauge.close()

    @property
    def rtt_ms(self) -> RoundTrips | None:
        """Without the zones that do not answer."""
        return announced_rtt_ms(self._known_ms(self._settings.zones))

    @property
    def unreachable(self) -> bool:
        """Whether the round trip should be measured, and cannot be from any zone."""
        return bool(self._settings.zones) and self.rtt_ms is None

    @property
    def vmis(self) -> Vmis | None:
        """Each with the services whose times are known now."""
        if self._settings.vmis is None:
            return None
        return {
            name: vmi.announced(services_ms)
            for name, vmi in self._settings.vmis.items()
            if (services_ms := self._known_ms(vmi.services))
        }

    def faults(self) -> dict[str, str | dict[str, str]]:
        vmis = self._settings.vmis or {}
        if self.unreachable:
            failure = next(iter(self._failures(self._settings.zones, "rtt_to").values()))
            return dict.fromkeys(vmis, f"the node is out of reach: {failure}")
        return {name: self._failures(vmi.services, "the probe") for name, vmi in vmis.items()}

    def _measure(self, delay: float | str | Endpoint, what: str) -> None:
        if not isinstance(delay, float):
            sampler = (
                partial(time_get, delay)
                if isinstance(delay, str)
                else partial(time_connect, *delay)
            )
            self._gauges[delay] = Gauge(what, sampler, self._settings.measure_timeout_s)

    def _known_ms(self, delays: Mapping[str, float | str | Endpoint]) -> dict[str, float]:
        readings_ms = {
            name: delay if isinstance(delay, float) else self._gauges[delay].reading_ms
            for name, delay in delays.items()
        }
        return {name: ms for name, ms in readings_ms.items() if ms is not None}

    def _failures(self, delays: Mapping[str, float | str | Endpoint], what: str) -> dict[str, str]:
        return {
            name: f"{what} {failure}"
            for name, delay in delays.items()
            if not isinstance(delay, float) and (failure := self._gauges[delay].failure)
        }
