"""amqtt's server, with one fault mended. It is held to the series in which that was tested."""

from typing import Any
from weakref import WeakSet

from amqtt.broker import Broker


class AmqttServer(Broker):  # type: ignore[misc]
    """It sends a retained message only in answer to a SUBSCRIBE, as MQTT says.

    amqtt also sends each client that connects the retained messages of everyone's subscriptions,
    and drops that client if another subscribes meanwhile. A region retains its seller's notice.
    """

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._past_connecting: WeakSet[Any] = WeakSet()

    async def _client_message_loop(self, client_session: Any, handler: Any) -> None:
        self._past_connecting.add(handler)
        await super()._client_message_loop(client_session, handler)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        if self._get_handler(session) in self._past_connecting:
            await super()._publish_retained_messages_for_subscription(subscription, session)
