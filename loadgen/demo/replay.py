"""Running the demonstration: an MQTT server, the service, the nodes and the gateways."""

import asyncio
import contextlib
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from msgspec import Struct

from broker.config.reader import pick_region, read_config
from broker.config.units import parse_duration, parse_rate
from broker.monitoring.prices import price_rows
from broker.process.embedded_mqtt import embedded_server
from broker.service.service import Service
from fogwire import Gateway, Holding, Node
from loadgen.demo.waiting import TIMEOUT_S, raise_its_error, until
from loadgen.scenarios import example_path, write_example
from loadgen.traffic.traffic import Traffic, poisson_traffic

_GATEWAYS = 8
_STEADY_SPAN_S = 3600.0
_FRAME_S = 0.1
_SPEED_DEPENDENT = re.compile(r'^(window|mean_hold|rate) *= *"(.*?)"', re.MULTILINE)


class Frame(Struct, frozen=True, kw_only=True):
    """The region at one moment."""

    elapsed_s: float
    """In the example's own time."""
    requests: int
    granted: int
    revenue: float
    expected_revenue: float
    top_price: float | None
    """That of the fastest free VMI."""
    leased: dict[str, list[bool]]
    """By node, fastest VMI first, as the nodes themselves have been told."""
    latest: list[str]


class ReplayResult(Struct, kw_only=True):
    example: str
    span_s: float = 0.0
    duration_s: float = 0.0
    requests: int = 0
    granted: int = 0
    declined: Counter[str]
    assigned: int = 0
    """The grants that nodes heard of."""
    deadline_misses: int = 0
    revenue: float = 0.0
    expected_revenue: float = 0.0
    service_revenue: float = 0.0
    interrupted: bool = False


class Demo:
    def __init__(self, example: str, duration_s: float, seed: int) -> None:
        self.region = pick_region(read_config(example_path(example)), None)
        self.span_s = self.region.window_s or _STEADY_SPAN_S
        self._duration_s = duration_s
        self._speed = self.span_s / duration_s
        self._traffic: Traffic = poisson_traffic(self.region, self.span_s, seed)
        self._result = ReplayResult(example=example, declined=Counter())
        self._latest: list[str] = []
        self._waiting = 0
        self._over = asyncio.Event()

    async def run(self, stop: asyncio.Event, show: Callable[[Frame], None]) -> ReplayResult:
        async with contextlib.AsyncExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fogbroker-")))
            server = await stack.enter_async_context(embedded_server(0))
            service = Service(self._write_config(folder), [server], str(folder / "journal.db"))
            await stack.enter_async_context(service)
            # The window opens when the service starts, so its clients are there beforehand.
            name = self.region.name
            nodes = [
                await stack.enter_async_context(Node(server, name, node, on_assign=self._on_assign))
                for node in sorted({vmi.node for vmi in self.region.vmis})
            ]
            gateways = [
                await stack.enter_async_context(
                    Gateway(server, name, f"gateway-{number + 1}", timeout_s=TIMEOUT_S)
                )
                for number in range(_GATEWAYS)
            ]
            serving = asyncio.create_task(service.run())
            playing = asyncio.create_task(self._play(service, nodes, gateways, stop, show))
            await asyncio.wait([serving, playing], return_when=asyncio.FIRST_COMPLETED)
            playing.cancel()
            service.stop()
            await serving
            await asyncio.wait([playing])
            raise_its_error(playing)
        return self._result

    def _write_config(self, folder: Path) -> Path:
        def at_speed(setting: re.Match[str]) -> str:
            key, text = setting.groups()
            if key == "rate":
                return f'{key} = "{parse_rate(text) * self._speed!r}/s"'
            return f'{key} = "{parse_duration(text) / self._speed!r}s"'

        path = folder / "fogbroker.toml"
        write_example(self._result.example, path)
        text = _SPEED_DEPENDENT.sub(at_speed, path.read_text(encoding="utf-8"))
        path.write_text(text, encoding="utf-8")
        return path

    async def _play(
        self,
        service: Service,
        nodes: list[Node],
        gateways: list[Gateway],
        stop: asyncio.Event,
        show: Callable[[Frame], None],
    ) -> None:
        await until(lambda: not service.why_not_ready())
        result, region = self._result, service.regions.by_name[self.region.name]
        assert region.pipeline is not None
        inventory = region.pipeline.allocator.state.inventory
        plan, opened_at = inventory.plan, inventory.window_start
        assert plan is not None
        start = time.monotonic() - (time.time() - opened_at)
        async with asyncio.TaskGroup() as group:
            arriving = group.create_task(self._arrive(group, gateways, start))
            top_price = None
            while not result.interrupted and result.duration_s < self._duration_s:
                prices = next(price_rows(inventory, time.time()))
                result.duration_s = min(time.monotonic() - start, self._duration_s)
                result.span_s = result.duration_s / self._duration_s * self.span_s
                result.expected_revenue = plan.expected_revenue_between(0.0, result.duration_s)
                result.interrupted = stop.is_set()
                # Once the window is over, the prices are those of the next.
                if result.duration_s < self._duration_s:
                    top_price = prices[0]["price"] if prices else None
                    show(self._frame(nodes, top_price))
                    await asyncio.sleep(min(_FRAME_S, self._duration_s / 50))
            if result.interrupted:
                arriving.cancel()
            await until(
                lambda: arriving.done() and not self._waiting and result.assigned >= result.granted
            )
            show(self._frame(nodes, top_price))
            result.service_revenue = sum(region.totals.revenue.earned_in.values())
            self._over.set()

    async def _arrive(
        self, group: asyncio.TaskGroup, gateways: list[Gateway], start: float
    ) -> None:
        traffic = self._traffic
        for number, time_s in enumerate(traffic.times_s.tolist()):
            await asyncio.sleep(start + time_s / self._speed - time.monotonic())
            self._waiting += 1
            held_to_the_end = time_s + traffic.holds_s[number] >= self.span_s * (1 - 1e-9)
            hold_s = None if held_to_the_end else traffic.holds_s.item(number) / self._speed
            gateway = gateways[number % len(gateways)]
            group.create_task(self._apply(gateway, traffic.deadlines_ms.item(number), hold_s))

    async def _apply(self, gateway: Gateway, deadline_ms: float, hold_s: float | None) -> None:
        """One application's whole life."""
        result = self._result
        async with gateway.lease(deadline_ms) as lease:
            self._waiting -= 1
            result.requests += 1
            asked = f"{gateway.name} asks for {deadline_ms:.3g} ms"
            if not lease:
                result.declined[lease.reason] += 1
                self._latest.append(f"{asked}: declined, {lease.reason}")
                return
            result.granted += 1
            result.revenue += lease.price
            result.deadline_misses += not lease.meets_deadline
            vmi = f"{lease.node}/{lease.vmi} ({lease.delay_ms:.3g} ms)"
            self._latest.append(f"{asked}: gets {vmi} for {lease.price:.3g}")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(hold_s):
                    await self._over.wait()

    def _on_assign(self, _: Holding) -> None:
        self._result.assigned += 1

    def _frame(self, nodes: list[Node], top_price: float | None) -> Frame:
        leased: dict[str, list[bool]] = {}
        for node in nodes:
            held = {holding.vmi for holding in node.leases.values()}
            leased[node.name] = [v.name in held for v in self.region.vmis if v.node == node.name]
        result = self._result
        return Frame(
            elapsed_s=result.span_s,
            requests=result.requests,
            granted=result.granted,
            revenue=result.revenue,
            expected_revenue=result.expected_revenue,
            top_price=top_price,
            leased=leased,
            latest=self._latest[-4:],
        )
