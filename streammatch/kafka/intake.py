"""One shard's reading, through a consumer of its own, so that it waits for no other shard."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import anyio
from aiokafka import TopicPartition, errors

from streammatch.config.kafka import Kafka
from streammatch.kafka import connection, fetching
from streammatch.kafka.context import Context
from streammatch.kafka.formats import ends_entry
from streammatch.kafka.forwarding import Serial
from streammatch.kafka.positions import Positions
from streammatch.kafka.shard import Shard
from streammatch.kafka.store import Store

_RECORDS_AT_ONCE = 1000
_PARCELS_AT_ONCE = 4  # each may hold thousands of records
_TURNS_BETWEEN = 4  # of the event loop: about what one step of a commit or a heartbeat takes
_SETTLE_INTERVAL = 5.0


def input_consumer(kafka: Kafka) -> Any:
    return connection.consumer(
        kafka, consumer_timeout_ms=1000, fetch_max_bytes=8 << 20, value_deserializer=fetching.raw
    )


class Intake:
    """For a restored shard, and a started `input_consumer`."""

    def __init__(
        self,
        context: Context,
        shard: Shard,
        store: Store,
        consumer: Any,
        partitions: set[TopicPartition],
    ) -> None:
        self._context = context
        self._shard = shard
        self._store = store
        self._consumer = consumer
        self._partitions = partitions
        self._positions = Positions(context, shard, store, consumer)
        self._chunks: list[Any] = []  # of forwarded parcels that the shard has yet to take
        self._has_records = False  # fetched, and not yet all taken
        self._answered_at: dict[TopicPartition, int | None] = {}
        self._silences: Counter[TopicPartition] = Counter()

    async def start(self) -> None:
        consumer = self._consumer
        fetching.fetch_partitions_together(consumer)
        consumer.assign(self._partitions)
        for partition in self._partitions:
            consumer.seek(partition, 0)  # any position, or aiokafka would look for one
        consumer.pause(*self._partitions)
        with connection.deadline(self._context.kafka, "finding where to read"):
            await self._positions.find(self._partitions)
        for partition in self._partitions:
            consumer.seek(partition, self._shard.offsets[partition])
            self._shard.work.moved.add((partition.topic, partition.partition))
        consumer.resume(*self._partitions)

    async def run(
        self, wait_for_room: Callable[[], Awaitable[None]], on_work: Callable[[], None]
    ) -> None:
        async def hand_over(take: Callable[..., None], at: TopicPartition, records: Any) -> None:
            await wait_for_room()
            async with self._context.turn:
                for _ in range(_TURNS_BETWEEN):
                    await asyncio.sleep(0)
                with self._store.schedule.matching():
                    take(at.topic, at.partition, records, self._context.clock())
            on_work()

        async def hand_over_mapped(at: TopicPartition, records: list[Any]) -> None:
            while records:
                outcomes = await formats.read(
                    at.topic, at.partition, records, self._context.monitor
                )
                taken, records = records[: len(outcomes)], records[len(outcomes) :]
                await hand_over(partial(self._shard.take_mapped, outcomes), at, taken)

        formats = self._context.formats
        settle_at = anyio.current_time() + _SETTLE_INTERVAL
        while True:
            wait = max(0.0, settle_at - anyio.current_time())
            fetched = await self._fetch(wait)
            self._has_records = True
            for partition, records in fetched.items():
                if partition.topic == self._context.kafka.forward_topic:
                    for record in records:
                        self._chunks.append(record)
                        is_enough = len(self._chunks) >= _PARCELS_AT_ONCE or record is records[-1]
                        if is_enough and ends_entry(record.value):
                            await hand_over(self._take_parcels, partition, self._chunks)
                            self._chunks = []
                elif formats.are_plain(partition.topic, records):
                    await hand_over(self._shard.take_input, partition, records)
                else:
                    await hand_over_mapped(partition, records)
            self._has_records = False
            if anyio.current_time() >= settle_at:
                settle_at = anyio.current_time() + _SETTLE_INTERVAL
                await self.settle()
                self._check_fetches()
                if self._shard.has_work():
                    on_work()

    async def settle(self) -> None:
        """Step over trailing transaction markers, which would look like lag, or like lost input."""
        for partition in () if self._has_records else self._partitions:
            if not (self._chunks and partition.topic == self._context.kafka.forward_topic):
                offset = await self._consumer.position(partition)
                self._shard.move_to(partition.topic, partition.partition, offset)

    def lag(self) -> int:
        ends = ((p, self._consumer.last_stable_offset(p) or 0) for p in self._partitions)
        return sum(max(0, end - self._shard.offsets[partition]) for partition, end in ends)

    def blocked(self) -> int:
        """Input records that cannot be read until some producer's transaction has ended."""
        consumer = self._consumer
        return sum(
            max(0, (consumer.highwater(p) or 0) - (consumer.last_stable_offset(p) or 0))
            for p in self._partitions
            if p.topic != self._context.kafka.forward_topic
        )

    async def _fetch(self, seconds: float) -> dict[TopicPartition, list[Any]]:
        try:
            return dict(
                await self._consumer.getmany(
                    timeout_ms=1000 * seconds, max_records=_RECORDS_AT_ONCE
                )
            )
        except errors.OffsetOutOfRangeError as error:
            for partition, lost in error.args[0].items():
                offset = await self._positions.after_out_of_range(partition, lost)
                if partition.topic == self._context.kafka.forward_topic and offset != lost:
                    self._chunks = []
                self._consumer.seek(partition, offset)
            await self.settle()
            return {}

    def _take_parcels(self, topic: str, partition: int, chunks: list[Any], now: float) -> None:
        self._shard.take_forwarded(topic, partition, chunks, now)
        for serial in filter(None, map(Serial.of, chunks)):
            self._store.count_read(serial)

    def _check_fetches(self) -> None:
        """aiokafka retries a fetch for ever without a word, and hides its fetcher's death."""
        fetching.raise_if_dead(self._consumer)
        for partition in self._partitions:
            answered_at = self._consumer.last_poll_timestamp(partition)
            is_silent = answered_at == self._answered_at.get(partition)
            self._answered_at[partition] = answered_at
            self._silences[partition] = self._silences[partition] + 1 if is_silent else 0
            if self._silences[partition] * _SETTLE_INTERVAL > self._context.kafka.commit_timeout:
                place = f"topic {partition.topic}, partition {partition.partition}"
                raise TimeoutError(f"reading {place}")
