"""The task that owns one shard: it fences, restores, and then fires timers and commits."""

import logging
from typing import Any

import anyio
from aiokafka import TopicPartition

from streammatch.kafka import connection
from streammatch.kafka.shard import Shard
from streammatch.kafka.store import Context, Store
from streammatch.matcher.engine import Engine
from streammatch.runtime.clock import time_to_sleep

log = logging.getLogger(__name__)

MAX_UNCOMMITTED_BYTES = 16 << 20


class Worker:
    """It reads and commits only between `resume` and `suspend`, while the group says it may."""

    def __init__(self, context: Context, consumer: Any, number: int) -> None:
        self.shard = Shard(
            number, context.topology.shards, Engine(context.specs), context.monitor.lateness
        )
        self.restored = False
        self.reading: set[TopicPartition] = set()
        self.scope = anyio.CancelScope()
        self._context = context
        self._consumer = consumer
        self._assigned: set[TopicPartition] = set()
        self._store: Store | None = None
        self._is_new = False
        self._wanted = anyio.Event()
        self._committed = anyio.Event()
        self._committing = anyio.Lock(fast_acquire=True)

    def resume(self, partitions: set[TopicPartition]) -> None:
        self._assigned = partitions
        self._wanted.set()

    def suspend(self) -> None:
        self._assigned, self.reading = set(), set()
        self._committed.set()

    def take(self, partition: TopicPartition, records: list[Any]) -> None:
        forwarded = partition.topic == self._context.kafka.forward_topic
        take = self.shard.take_forwarded if forwarded else self.shard.take_input
        take(partition.topic, partition.partition, records, self._context.clock())
        self._wanted.set()

    def skip_to(self, partition: TopicPartition, offset: int) -> None:
        self.shard.move_to(partition.topic, partition.partition, offset)
        if self.shard.has_work():
            self._wanted.set()

    async def wait_for_room(self) -> None:
        """Back-pressure: nothing more is admitted while too much is uncommitted."""
        while self.reading and self.shard.work.size > MAX_UNCOMMITTED_BYTES:
            self._committed = anyio.Event()
            await self._committed.wait()

    async def flush(self, with_snapshot: bool = False) -> None:
        async with self._committing:
            if self._store is not None and (with_snapshot or self.shard.has_work()):
                store, self._store = self._store, None  # a failed store is never used again
                await store.commit(with_snapshot)
                self._store = store
        self._committed.set()

    async def run(self) -> None:
        kafka, monitor, number = self._context.kafka, self._context.monitor, self.shard.number
        # aiokafka sends no group generation with offsets, so the fence is one id for each shard.
        producer = connection.producer(
            kafka,
            transactional_id=f"{kafka.group}-{number}",
            transaction_timeout_ms=round(1000 * kafka.commit_timeout),
            max_batch_size=self._context.topology.batch_bytes,
        )
        taking_over = f"taking over shard {number}"
        monitor.worry(taking_over, taking_over)
        try:
            with self.scope:
                async with connection.started(producer, kafka):
                    await self._restore(producer)
                    monitor.relax(taking_over)
                    await self._serve()
        finally:
            monitor.relax(taking_over)
            if monitor.engines.get(number) is self.shard.engine:
                del monitor.engines[number]

    async def _restore(self, producer: Any) -> None:
        monitor, engine = self._context.monitor, self.shard.engine
        began = anyio.current_time()
        store = Store(self._context, self.shard, producer)
        self._is_new = not await store.restore()
        seconds = anyio.current_time() - began
        monitor.restores.add(seconds)
        self._store, self.restored = store, True
        monitor.engines[self.shard.number] = engine
        fields = {"shard": self.shard.number, "waiting": engine.ledger.waiting}
        log.info("took over a shard", extra={"fields": fields | {"seconds": round(seconds, 3)}})

    async def _serve(self) -> None:
        clock, interval = self._context.clock, self._context.kafka.commit_interval
        while True:
            self._wanted = anyio.Event()
            if self._assigned != self.reading:
                await self._start_reading(self._assigned)
                continue
            if not self._assigned:
                await self._wanted.wait()
                continue
            self.shard.tick(clock())
            if self.shard.has_work():
                next_commit = anyio.current_time() + interval
                await self.flush()
                await anyio.sleep_until(next_commit)
            else:
                with anyio.move_on_after(time_to_sleep(self.shard.engine, clock())):
                    await self._wanted.wait()

    async def _start_reading(self, partitions: set[TopicPartition]) -> None:
        """The shard's own offsets say where: whatever was prefetched before is dropped."""
        with anyio.fail_after(self._context.kafka.commit_timeout):
            for partition in partitions:
                if partition not in self.shard.offsets:
                    self.skip_to(partition, await self._first_offset(partition))
        self._is_new = False
        if partitions is not self._assigned:
            return
        for partition in partitions:
            self._consumer.seek(partition, self.shard.offsets[partition])
            # Committing it again proves that nobody else took the shard in between.
            self.shard.work.moved.add((partition.topic, partition.partition))
        self._consumer.resume(*partitions)
        self.reading = partitions

    async def _first_offset(self, partition: TopicPartition) -> int:
        kafka, consumer = self._context.kafka, self._consumer
        committed: int | None = await consumer.committed(partition)
        if committed is not None:
            if self._is_new and committed:
                log.warning("no stored state; going on from the group's offset in %s", partition)
            return committed
        skip = self._is_new and kafka.start == "latest" and partition.topic in kafka.input
        offsets = await (consumer.end_offsets if skip else consumer.beginning_offsets)([partition])
        return int(offsets[partition])
