"""What all the shards of a daemon share."""

from dataclasses import dataclass, field
from typing import Any

import anyio
from aiokafka import TopicPartition

from streammatch.config.kafka import Kafka
from streammatch.kafka.group import Group
from streammatch.kafka.topics import Topology
from streammatch.kafka.watch import TopicWatch
from streammatch.matcher.spec import Specs
from streammatch.runtime.clock import Clock
from streammatch.runtime.monitor import Monitor
from streammatch.topics.formats import TopicFormats


@dataclass(frozen=True)
class Context:
    kafka: Kafka
    specs: Specs
    topology: Topology
    admin: Any
    group: Group
    watch: TopicWatch
    monitor: Monitor
    clock: Clock
    formats: TopicFormats
    # Shards take records in turn, so that commits and heartbeats get theirs however many there are.
    turn: anyio.Lock = field(default_factory=lambda: anyio.Lock(fast_acquire=True))

    def partition_of(self, topic: str, shard: int) -> TopicPartition:
        """Where a shard writes to a topic."""
        return TopicPartition(topic, shard % self.topology.partitions[topic])

    def written_by(self, shard: int) -> list[TopicPartition]:
        kafka = self.kafka
        topics = [kafka.output, kafka.state_topic, kafka.dead_letter_topic]
        topics += [kafka.record_topic] if kafka.record_retention else []
        topics += [kafka.api_topic] if kafka.keep_outcomes else []
        forwards = [TopicPartition(kafka.forward_topic, n) for n in range(self.topology.shards)]
        return [*(self.partition_of(topic, shard) for topic in topics), *forwards]
