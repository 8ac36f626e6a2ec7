"""What Kafka says of a topic. Version 8 of the request gives our rights, and aiokafka lacks it."""

from dataclasses import dataclass
from typing import Any, Literal

from aiokafka import errors
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.metadata import MetadataRequest_v5
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String

Right = Literal["Read", "Write", "DescribeConfigs"]

_OPERATIONS: dict[Right, int] = {"Read": 3, "Write": 4, "DescribeConfigs": 10}
_UNTOLD = -(2**31)
_TEXT = String("utf-8")


@dataclass(frozen=True)
class Partition:
    leader: int
    replicas: int
    in_sync: int

    @property
    def lacks_some(self) -> bool:
        return self.in_sync < self.replicas


@dataclass(frozen=True)
class Topic:
    partitions: dict[int, Partition]
    """Empty if the topic does not exist, or we may not know."""
    operations: int

    def allows(self, right: Right) -> bool:
        """A server that does not tell is taken to allow it."""
        return self.operations == _UNTOLD or bool(self.operations >> _OPERATIONS[right] & 1)


def read_topics(response: Any) -> dict[str, Topic]:
    return {
        topic["topic"]: Topic(
            {
                each["partition"]: Partition(
                    each["leader"], len(each["replicas"]), len(each["isr"])
                )
                for each in topic["partitions"]
            },
            0
            if topic["error_code"] == errors.TopicAuthorizationFailedError.errno
            else topic.get("operations", _UNTOLD),
        )
        for topic in response.to_object()["topics"]
    }


class _Response8(Response):  # type: ignore[misc]
    API_KEY = 3
    API_VERSION = 8
    _PARTITION = Schema(
        ("error_code", Int16),
        *((name, Int32) for name in ("partition", "leader", "leader_epoch")),
        *((name, Array(Int32)) for name in ("replicas", "isr", "offline_replicas")),
    )
    _TOPIC = Schema(
        ("error_code", Int16),
        ("topic", _TEXT),
        ("is_internal", Boolean),
        ("partitions", Array(_PARTITION)),
        ("operations", Int32),
    )
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", Array(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        ("topics", Array(_TOPIC)),
        ("cluster_operations", Int32),
    )


class _Request8(RequestStruct):  # type: ignore[misc]
    API_KEY = 3
    API_VERSION = 8
    RESPONSE_TYPE = _Response8
    SCHEMA = Schema(
        ("topics", Array(_TEXT)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_operations", Boolean),
        ("include_topic_operations", Boolean),
    )


class MetadataRequest(Request[MetadataRequest_v5 | _Request8]):  # type: ignore[misc]
    """Never has Kafka create a topic, which it might do with the wrong number of partitions."""

    API_KEY = 3

    def __init__(self, topics: list[str] | None) -> None:
        """None asks for every topic."""
        self._topics = topics

    def build(self, version: Any) -> Any:
        rights = (False, self._topics is not None) if version is _Request8 else ()
        return version(self._topics, False, *rights)
