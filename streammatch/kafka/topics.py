"""The daemon's topics: making the missing ones, and checking the rest."""

import logging
from dataclasses import dataclass
from typing import Any

import anyio
from aiokafka import errors
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streammatch.config.kafka import Kafka
from streammatch.errors import BrokerError

log = logging.getLogger(__name__)

_USUAL_RECORD_LIMIT = 1 << 20
_OVERHEAD = 16 * 1024  # a batch's framing, and a dead letter's key and headers


@dataclass(frozen=True)
class Topology:
    """The number of shards never changes, whatever happens to the inputs' partition counts."""

    shards: int
    partitions: dict[str, int]
    batch_bytes: int
    dead_letter_bytes: int


async def prepare_topics(admin: Any, kafka: Kafka) -> Topology:
    counts = await ensure_topics(admin, kafka, dict.fromkeys([*kafka.input, kafka.output]))
    inputs = await _settings(admin, kafka.input)
    largest = max(_record_limit(inputs, topic) for topic in kafka.input)

    # Not compacted: aiokafka cannot read past the empty control batches that compaction leaves.
    plain = {"cleanup.policy": "delete"}
    endless = {"retention.ms": "-1", "retention.bytes": "-1", "segment.bytes": str(64 << 20)}
    wanted = kafka.shards or max(counts[topic] for topic in kafka.input)
    counts |= await ensure_topics(admin, kafka, {kafka.state_topic: plain | endless}, wanted)
    shards = kafka.shards or counts[kafka.state_topic]
    own: dict[str, dict[str, str] | None] = {kafka.forward_topic: plain}
    retention = {"retention.ms": str(round(1000 * kafka.record_retention))}
    if kafka.record_retention:
        own[kafka.record_topic] = plain | retention
    counts |= await ensure_topics(admin, kafka, own, shards)
    roomy = {"max.message.bytes": str(min(2**31 - 1, largest + 2 * _OVERHEAD))}
    counts |= await ensure_topics(admin, kafka, {kafka.dead_letter_topic: roomy}, 1)
    for topic in (kafka.state_topic, *own):
        if counts[topic] < shards:
            raise BrokerError(
                f"topic {topic} has {counts[topic]} partitions, but there are {shards} shards. If "
                f"partitions were added to {kafka.state_topic}, set kafka.shards to the old number"
            )

    written = [kafka.output, kafka.state_topic, *own]
    settings = await _settings(admin, [*written, kafka.dead_letter_topic])
    for key, value in (plain | {"retention.ms": "-1", "retention.bytes": "-1"}).items():
        if (found := settings.get(kafka.state_topic, {}).get(key, value)) != value:
            problem = f"topic {kafka.state_topic} has {key}={found}, which would lose requests"
            raise BrokerError(f"{problem}; set it to {value}")
    if kafka.record_retention:
        await _keep_retention(admin, kafka.record_topic, settings, retention)
    smallest = min(_record_limit(settings, topic) for topic in written)
    return Topology(
        shards,
        counts,
        max(1024, min(smallest, _USUAL_RECORD_LIMIT) // 2),
        max(0, _record_limit(settings, kafka.dead_letter_topic) - _OVERHEAD),
    )


async def ensure_topics(
    admin: Any, kafka: Kafka, topics: dict[str, dict[str, str] | None], partitions: int = 0
) -> dict[str, int]:
    """Make those that are missing, with the given settings. Returns each one's partition count."""
    counts = await partition_counts(admin)
    if missing := [topic for topic in topics if topic not in counts]:
        replication = kafka.replication or min(3, len((await admin.describe_cluster())["brokers"]))
        wanted = [
            NewTopic(topic, partitions or kafka.partitions, replication, None, topics[topic])
            for topic in missing
        ]
        for topic, code, *detail in (await admin.create_topics(wanted)).topic_errors:
            error = errors.for_code(code)
            if error is errors.NoError:
                log.info("made topic %s", topic)
            elif error.retriable:
                raise error(topic)
            elif error is not errors.TopicAlreadyExistsError:
                raise BrokerError(f"cannot make topic {topic}: {error.__name__} {detail}")
    while any(topic not in counts for topic in topics):
        await anyio.sleep(0.05)
        counts = await partition_counts(admin)
    return {topic: counts[topic] for topic in topics}


async def partition_counts(admin: Any) -> dict[str, int]:
    # All topics are asked for, since asking by name can make a topic with the broker's defaults.
    topics = await admin.describe_topics()
    return {topic["topic"]: len(topic["partitions"]) for topic in topics if topic["partitions"]}


async def _settings(admin: Any, topics: list[str]) -> dict[str, dict[str, str]]:
    """Of those topics whose settings this client may read."""
    resources = [ConfigResource(ConfigResourceType.TOPIC, topic) for topic in topics]
    return {
        topic: {entry[0]: entry[1] for entry in entries}
        for response in await admin.describe_configs(resources)
        for code, _, _, topic, entries in response.resources
        if code == 0
    }


def _record_limit(settings: dict[str, dict[str, str]], topic: str) -> int:
    return int(settings.get(topic, {}).get("max.message.bytes", _USUAL_RECORD_LIMIT))


async def _keep_retention(
    admin: Any, topic: str, settings: dict[str, dict[str, str]], retention: dict[str, str]
) -> None:
    """Let a changed `record_retention` reach the topic, keeping whatever else was set on it."""
    if topic not in settings or retention.items() <= settings[topic].items():
        return
    (response,) = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic)])
    set_on_topic = {entry[0]: entry[1] for entry in response.resources[0][4] if entry[3] == 1}
    change = ConfigResource(ConfigResourceType.TOPIC, topic, set_on_topic | retention)
    (response,) = await admin.alter_configs([change])
    if code := response.resources[0][0]:
        log.warning(
            "cannot set the retention of topic %s: %s", topic, errors.for_code(code).__name__
        )
