"""The clients that connect gateways and fog nodes to fogbroker.

What this module exports is stable. The modules under it are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fogwire.errors import LinkError as LinkError
    from fogwire.errors import LinkRefusedError as LinkRefusedError
    from fogwire.errors import SettingsError as SettingsError
    from fogwire.gateways.blocking import BlockingGateway as BlockingGateway
    from fogwire.gateways.blocking_lease import BlockingKeptLease as BlockingKeptLease
    from fogwire.gateways.blocking_lease import BlockingLease as BlockingLease
    from fogwire.gateways.calls import RequestError as RequestError
    from fogwire.gateways.gateway import Gateway as Gateway
    from fogwire.gateways.kept_lease import KeptLease as KeptLease
    from fogwire.gateways.lease import Lease as Lease
    from fogwire.gateways.requester import Decline as Decline
    from fogwire.messages import Granted as Granted
    from fogwire.messages import Holding as Holding
    from fogwire.messages import Quoted as Quoted
    from fogwire.messages import Released as Released
    from fogwire.messages import Renewed as Renewed
    from fogwire.messages import Revoked as Revoked
    from fogwire.nodes.node import Node as Node
    from fogwire.transport.servers import KafkaServer as KafkaServer
    from fogwire.transport.servers import MqttServer as MqttServer

# Each is imported on first use, because every start of the `fogbroker` command passes through here.
_MODULES = {
    "BlockingGateway": "gateways.blocking",
    "BlockingKeptLease": "gateways.blocking_lease",
    "BlockingLease": "gateways.blocking_lease",
    "Decline": "gateways.requester",
    "Gateway": "gateways.gateway",
    "Granted": "messages",
    "Holding": "messages",
    "KafkaServer": "transport.servers",
    "KeptLease": "gateways.kept_lease",
    "Lease": "gateways.lease",
    "LinkError": "errors",
    "LinkRefusedError": "errors",
    "MqttServer": "transport.servers",
    "Node": "nodes.node",
    "Quoted": "messages",
    "Released": "messages",
    "Renewed": "messages",
    "RequestError": "gateways.calls",
    "Revoked": "messages",
    "SettingsError": "errors",
}

if not TYPE_CHECKING:
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'fogwire' has no attribute {name!r}")
        return getattr(import_module(f"fogwire.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
