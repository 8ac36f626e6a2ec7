"""Which of a node's connections speaks for it.

The newest does, as on an MQTT server. An earlier one that goes on speaking is a twin: a second
agent under the same name. It is not listened to while the newest lives, and each `sync` names the
connection that it is for, so that a lease has one worker.
"""

from dataclasses import dataclass, field

_REMEMBERED = 8
"""Earlier connections. More agents than this under one name would take turns."""


@dataclass
class Twin:
    since: float
    heard_at: float
    heartbeats: int = 1


@dataclass
class Connections:
    earlier: dict[str, Twin | None] = field(default_factory=dict)

    def replace(self, old: str | None, new: str) -> None:
        self.earlier.pop(new, None)
        if old is not None:
            self.earlier[old] = None
        if len(self.earlier) > _REMEMBERED:
            del self.earlier[next(iter(self.earlier))]

    def hear_earlier(self, connection: str, wall: float) -> Twin:
        twin = self.earlier[connection] = self.earlier[connection] or Twin(wall, wall, 0)
        twin.heard_at, twin.heartbeats = wall, twin.heartbeats + 1
        return twin

    def twins(self, heard_after: float) -> dict[str, Twin]:
        """One heartbeat alone may have been on its way when its connection was replaced."""
        return {
            connection: twin
            for connection, twin in self.earlier.items()
            if twin and twin.heartbeats > 1 and twin.heard_at > heard_after
        }
