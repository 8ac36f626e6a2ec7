"""An allocator with a clock to turn, for tests."""

from functools import cache

from msgspec.structs import replace

from broker.allocator.allocator import Allocator
from broker.allocator.commands import Configure, Expire, FromGateway, FromNode, Reload
from broker.allocator.events import Send
from broker.config.model import DemandConfig, RegionConfig, Vmi
from broker.planning.plans import build_plan, build_quick_plan
from fogwire.messages import Allocate

START = 1_800_000_000.0
URGENT_MS = 0.01
"""Always above the first cutoff, so it gets the fastest free VMI."""
IDLE_MS = 1e6

REGION = RegionConfig(
    name="plant",
    deadlines="soft",
    window_s=3600.0,
    demand=DemandConfig(rates_per_s=(0.01,), mean_hold_s=100.0, distribution="expon"),
    vmis=(Vmi("near", "a", 0.5), Vmi("near", "b", 1.0), Vmi("far", "a", 2.0)),
)


@cache
def configure(**settings):
    config = replace(REGION, **settings)
    return Configure(config, build_plan(config) if config.vmis else None)


class Harness:
    def __init__(self, **settings):
        self.now = START
        self.allocator = Allocator(configure(**settings), self.now)
        self.events = []
        self._count = 0

    def handle(self, command):
        """The messages that a command gives rise to, as `(channel, name, message)`."""
        events = self.allocator.handle(command, self.now)
        self.events += events
        return [(e.address.channel, e.address.name, e.message) for e in events if type(e) is Send]

    def reload(self, **settings):
        command = configure(**settings)
        return self.handle(Reload(command.config)) + self.handle(command)

    def replan(self):
        config = self.allocator.state.plan_inputs.wanted()
        return self.handle(Configure(config, build_quick_plan(config) if config.vmis else None))

    def ask(self, message, gateway="g", transport="mqtt", shed=False):
        sent = self.handle(FromGateway(transport, gateway, message, shed))
        [answer] = [m for channel, name, m in sent if (channel, name) == ("decisions", gateway)]
        return answer

    def allocate(self, deadline_ms=URGENT_MS, gateway="g", **fields):
        self._count += 1
        fields.setdefault("request_id", f"r{self._count}")
        return self.ask(Allocate(deadline_ms=deadline_ms, **fields), gateway)

    def node_says(self, node, message):
        return [message for _, _, message in self.handle(FromNode(node, message))]

    def wait(self, seconds):
        self.now += seconds
        return [message for _, _, message in self.handle(Expire("mqtt", self.now))]

    def sent_to(self, channel, name=""):
        sends = [event for event in self.events if type(event) is Send]
        return [e.message for e in sends if (e.address.channel, e.address.name) == (channel, name)]

    def recorded(self, kind):
        return [event for event in self.events if type(event) is kind]

    @property
    def live(self):
        return set(self.allocator.state.inventory.leases)
