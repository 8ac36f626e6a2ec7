"""Messages on their way to an MQTT server, within its limits on their number, rate and size."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from functools import lru_cache

from fogwire.protocol.topics import Address
from fogwire.transport.link import Outgoing
from fogwire.transport.mqtt.packets import spell_topic
from fogwire.transport.mqtt.paho_session import PahoSession
from fogwire.transport.servers import MqttServer

_MOST_SUSPECTS = 100
"""What ended a connection is among the first that it left unconfirmed."""
_REMEMBERED_S = 60.0
"""Finding a refused message costs seconds, and a person may have raised the limit in a minute."""
_MOST_REMEMBERED = 1_000
"""Clients choose the topics of their answers, so these need a bound."""
_NOT_SENT = 0
"""In place of a packet id."""


class SendWindow:
    def __init__(
        self,
        server: MqttServer,
        unsent: deque[Outgoing],
        on_refusal: Callable[[Outgoing, str], None],
        on_turn: Callable[[], None],
    ) -> None:
        """`on_turn` is called when a limited rate lets the next message go."""
        self.session: PahoSession | None = None
        """Nothing is sent while there is none."""
        self.unsent = unsent
        self.uncounted: dict[Address, tuple[bytes, bool]] = {}
        """The link's own messages, and whether to retain each. They go first, uncounted."""
        self.confirmed = 0
        self.in_flight: deque[tuple[int, Outgoing | None]] = deque()
        self.spell = lru_cache(maxsize=4096)(lambda address: spell_topic(server.topic(address)))
        self._server = server
        self._on_refusal = on_refusal
        self._on_turn = on_turn
        self._confirmed_early = {_NOT_SENT}
        self._refused: dict[Address, tuple[int, float, str]] = {}
        self._one_by_one_until = 0
        self._next_turn = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def send(self) -> None:
        session, unsent, in_flight, server = self.session, self.unsent, self.in_flight, self._server
        width = 1 if self.confirmed < self._one_by_one_until else server.max_in_flight
        while session and (unsent or self.uncounted) and len(in_flight) < width:
            if server.max_rate and not self._take_turn(server.max_rate):
                break
            if self.uncounted:
                address, (payload, retain) = self.uncounted.popitem()
                in_flight.append((session.publish(self.spell(address), payload, retain), None))
                continue
            address, payload = message = unsent.popleft()
            if (self._refused or server.max_message_bytes) and (cause := self._objection(message)):
                self._on_refusal(message, cause)
                in_flight.append((_NOT_SENT, message))
                self.confirm([])
            else:
                in_flight.append((session.publish(self.spell(address), payload), message))

    def confirm(self, packet_ids: list[int]) -> None:
        early, in_flight = self._confirmed_early, self.in_flight
        early.update(packet_ids)
        while in_flight and in_flight[0][0] in early:
            packet_id, message = in_flight.popleft()
            if packet_id != _NOT_SENT:
                early.remove(packet_id)
            self.confirmed += message is not None

    def stop(self) -> None:
        """Put back what is in flight. With the next session, it goes one message at a time."""
        self.session = None
        messages = [message for _, message in self.in_flight if message is not None]
        self.unsent.extendleft(reversed(messages))
        suspects = min(len(messages), _MOST_SUSPECTS)
        self._one_by_one_until = max(self._one_by_one_until, self.confirmed + suspects)
        self.in_flight.clear()
        self._confirmed_early = {_NOT_SENT}

    def refuse(self, message: Outgoing, cause: str) -> None:
        """For a while, give up any message on its topic that is as large, without trying it."""
        if len(self._refused) >= _MOST_REMEMBERED:
            self._refused.clear()
        self._refused[message[0]] = len(message[1]), time.monotonic() + _REMEMBERED_S, cause

    def _objection(self, message: Outgoing) -> str | None:
        address, payload = message
        if (most := self._server.max_message_bytes) and len(payload) > most:
            return f"FOGBROKER_MQTT_MAX_MESSAGE_BYTES is {most}"
        if address in self._refused:
            size, until, cause = self._refused[address]
            if time.monotonic() > until:
                del self._refused[address]
            elif len(payload) >= size:
                return cause
        return None

    def _take_turn(self, rate: int) -> bool:
        """Messages are evenly spaced, since a server need not allow any burst."""
        now = time.monotonic()
        if now >= self._next_turn:
            self._next_turn = now + 1 / rate
            return True
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self._next_turn - now, self._go_on)
        return False

    def _go_on(self) -> None:
        self._timer = None
        self._on_turn()
