"""What the node announces: the delays in its file, and those that it measures."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Self

from fogwire.agent.measuring import Gauge, Sampler, time_connect, time_get
from fogwire.agent.settings import Settings
from fogwire.protocol.announcement_limits import Vmis


class Delays:
    """Entering takes the first readings, and they are kept current inside the block."""

    def __init__(self, settings: Settings) -> None:
        self.changed = asyncio.Event()
        self._settings = settings
        self._threads = ThreadPoolExecutor(len(settings.vmis or ()) + 1)
        self._gauges: list[Gauge] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._rtt = settings.rtt_to and self._gauge(
            "the node's rtt_to", partial(time_connect, *settings.rtt_to)
        )
        self._probes = {
            name: self._gauge(f"the probe of VMI {name}", partial(time_get, vmi.probe))
            for name, vmi in (settings.vmis or {}).items()
            if vmi.probe is not None
        }

    async def __aenter__(self) -> Self:
        await asyncio.gather(*(gauge.start() for gauge in self._gauges))
        every_s = self._settings.measure_every_s
        self._tasks = [
            asyncio.create_task(gauge.follow(every_s, self.changed.set)) for gauge in self._gauges
        ]
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._threads.shutdown(wait=False, cancel_futures=True)

    @property
    def unreachable(self) -> bool:
        """Whether the round trip should be measured, and cannot be."""
        return self._rtt is not None and self._rtt.reading_ms is None

    @property
    def rtt_ms(self) -> float | None:
        return self._settings.rtt_ms if self._rtt is None else self._rtt.reading_ms

    @property
    def vmis(self) -> Vmis | None:
        """Those whose whole delay is known now."""
        if self._settings.vmis is None:
            return None
        vmis = {}
        for name, vmi in self._settings.vmis.items():
            time_ms = self._probes[name].reading_ms if vmi.probe else vmi.processing_ms
            if time_ms is not None and not self.unreachable:
                vmis[name] = {"processing_ms": time_ms, "address": vmi.address}
        return vmis

    def _gauge(self, what: str, sampler: Sampler) -> Gauge:
        self._gauges.append(Gauge(what, sampler, self._threads, self._settings.measure_timeout_s))
        return self._gauges[-1]
