"""One transaction: records for several partitions, and input offsets, all or nothing."""

from collections.abc import Iterable, Sequence
from typing import Any

import anyio
from aiokafka import TopicPartition, errors

from streammatch.kafka import connection
from streammatch.kafka.batches import Headers, add_records
from streammatch.kafka.formats import Offset

OFFSET_NOTE = "streammatch"  # beside each of the group's offsets that a daemon has committed


class WriteError(errors.KafkaError):  # type: ignore[misc]
    """A batch of `size` bytes was not taken."""

    def __init__(self, partition: TopicPartition, size: int, cause: Exception) -> None:
        super().__init__(partition, size, cause)
        self.partition = partition
        self.size = size
        self.cause = cause.with_traceback(None)

    def __str__(self) -> str:
        place = f"topic {self.partition.topic}, partition {self.partition.partition}"
        return f"{place} did not take {self.size} bytes: {connection.describe(self.cause)}"


class Transaction:
    """Collects records as batches, which is aiokafka's fast path."""

    def __init__(self, producer: Any) -> None:
        self._producer = producer
        self._batches: dict[TopicPartition, list[Any]] = {}
        self._unwritten: set[TopicPartition] = set()

    def add(
        self,
        partition: TopicPartition,
        values: Sequence[bytes | None],
        key: bytes | None = None,
        headers: Headers = (),
    ) -> None:
        add_records(self._producer, self._batches.setdefault(partition, []), values, key, headers)

    def touch(self, partitions: Iterable[TopicPartition]) -> None:
        """Have the transaction's marker written to these, though it has no records for them."""
        for partition in partitions:
            self._batches.setdefault(partition, [self._producer.create_batch()])

    def size_alone(self, value: bytes, key: bytes | None) -> int:
        """The size by which a broker would judge a batch of this one record."""
        batches: list[Any] = []
        add_records(self._producer, batches, [value], key)
        return len(batches[0]._build())

    def waiting_for(self) -> str:
        """What an unfinished commit is held up by."""
        if self._producer._txn_manager.partitions_to_add() or not self._unwritten:
            return "waiting for the transaction's coordinator"
        places = (f"topic {topic}, partition {number}" for topic, number in sorted(self._unwritten))
        return f"writing to {' and '.join(places)}"

    async def commit(self, offsets: list[Offset], group: str) -> dict[TopicPartition, int]:
        """Returns the first offset written to each partition.

        After any failure the outcome is unknown, and the producer must not be used again.
        """
        first_offsets: dict[TopicPartition, int] = {}

        async def send(partition: TopicPartition, batches: list[Any]) -> None:
            # Every send is awaited: aiokafka would commit after a failed one, and lose it.
            for batch in batches:
                try:
                    sent = await self._producer.send_batch(
                        batch, partition.topic, partition=partition.partition
                    )
                    if written := await sent:
                        first_offsets.setdefault(partition, written.offset)
                except connection.REFUSALS:
                    raise
                except errors.BrokerResponseError as error:
                    raise WriteError(partition, batch.size(), error) from None
            self._unwritten.discard(partition)

        await self._producer.begin_transaction()
        self._unwritten = set(self._batches)
        async with anyio.create_task_group() as tasks:
            for partition, batches in self._batches.items():
                tasks.start_soon(send, partition, batches)
            if offsets:  # aiokafka refuses an empty set
                positions = {
                    TopicPartition(at.topic, at.partition): (at.offset, OFFSET_NOTE)
                    for at in offsets
                }
                tasks.start_soon(self._producer.send_offsets_to_transaction, positions, group)
        await self._producer.commit_transaction()
        return first_offsets
