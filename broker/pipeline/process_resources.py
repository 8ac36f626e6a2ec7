"""What the regions of one process share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from broker.allocator.allocator import random_lease_id
from broker.allocator.commands import Configure
from broker.config.model import RegionConfig
from broker.journal.journal import Journal
from broker.links.connector import Connector
from broker.pipeline.region_clock import RegionClock
from broker.planning.planner import Planner
from fogwire.protocol.topics import Transport
from policy.price_plan import PricePlan


@dataclass(frozen=True)
class ProcessResources:
    journal: Journal
    connectors: Mapping[Transport, Connector]
    new_clock: Callable[[], RegionClock] = RegionClock
    new_lease_id: Callable[[], str] = random_lease_id
    planner: Planner = field(default_factory=Planner)

    def configure(self, config: RegionConfig, plan: PricePlan | None) -> Configure:
        default: Transport = "mqtt" if "mqtt" in self.connectors else "kafka"
        return Configure(config, plan, config.node_transport or default)

    def session(self, region: str, transport: Transport) -> str:
        """The MQTT client id or Kafka group id: the same for each owner, and no other journal's."""
        journal_id = self.journal.database.journal_id
        if transport == "kafka":
            return f"fogbroker.{region}.{journal_id}"
        return self.connectors[transport].mqtt_session(journal_id, region)
