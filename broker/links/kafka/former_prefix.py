"""A change of topic prefix must not strand requests in the topic that the journal was reading."""

from collections.abc import Collection, Mapping

from aiokafka.errors import TopicAuthorizationFailedError

from fogwire.errors import LinkRefusedError
from fogwire.transport.kafka.cluster import Cluster


async def refuse_to_strand_requests(
    cluster: Cluster, positions: Mapping[str, int], heard: Collection[str]
) -> None:
    """A node repeats what it says, so only the topic of requests matters."""
    for topic, position in positions.items():
        if topic in heard or not topic.endswith(".requests"):
            continue
        await cluster.describe([topic])
        partitions = cluster.partitions([topic])[:1]
        try:
            starts = await cluster.starts(partitions)
            ends = await cluster.ends(partitions, committed=True)
        except TopicAuthorizationFailedError:
            continue
        if unread := sum(max(ends[p] - max(position, starts[p]), 0) for p in partitions):
            raise LinkRefusedError(
                f"the topic prefix has changed, and {topic} holds {unread} unread "
                f"record{'s' * (unread > 1)}: stop its gateways, serve once more with "
                f"--topic-prefix {topic.rsplit('.', 2)[0]} until they are answered, and then "
                "change it. To give them up instead, delete that topic"
            )
