"""One membership of the consumer group. Any failure ends it, with all that it held in memory."""

import asyncio
import logging
from typing import Any

import anyio
from aiokafka import ConsumerRebalanceListener, TopicPartition, errors
from anyio.abc import TaskGroup

from streammatch.errors import BrokerError
from streammatch.kafka import connection, fetching
from streammatch.kafka.routing import ShardAssignor
from streammatch.kafka.store import Context
from streammatch.kafka.worker import Worker

log = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 500
_TURNS_BETWEEN = 4  # of the event loop: about what one step of a commit or a heartbeat takes
_SETTLE_INTERVAL = 5.0
_FLUSH_TIMEOUT = 10.0
_JOINING = "joining the consumer group"


class Session(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, context: Context) -> None:
        kafka = context.kafka
        self.joined = anyio.Event()
        self._context = context
        self._workers: dict[int, Worker] = {}
        self._tasks: TaskGroup | None = None
        self._consumer = connection.consumer(
            kafka,
            group_id=kafka.group,
            partition_assignment_strategy=[ShardAssignor(context.topology.shards)],
            session_timeout_ms=round(1000 * kafka.session_timeout),
            heartbeat_interval_ms=round(1000 * min(1.0, kafka.session_timeout / 4)),
            metadata_max_age_ms=10_000,  # how soon a new partition is noticed
            consumer_timeout_ms=1000,
            fetch_max_bytes=8 << 20,
            value_deserializer=fetching.raw,
        )

    async def run(self, stop: anyio.Event) -> None:
        kafka, monitor = self._context.kafka, self._context.monitor
        monitor.worry(_JOINING, _JOINING)
        monitor.lag = self._lag
        async with (
            connection.started(self._consumer, kafka),
            anyio.create_task_group() as self._tasks,
        ):
            fetching.fetch_partitions_together(self._consumer)
            self._consumer.subscribe([*kafka.input, kafka.forward_topic], listener=self)
            try:
                async with anyio.create_task_group() as reading:
                    reading.start_soon(self._read)
                    await stop.wait()
                    reading.cancel_scope.cancel()
                # With a last snapshot, the next owner has nothing to redo.
                await self._suspend(with_snapshot=True)
            finally:
                tasks, self._tasks = self._tasks, None
                tasks.cancel_scope.cancel()

    async def on_partitions_revoked(self, revoked: Any) -> None:
        self._context.monitor.worry(_JOINING, _JOINING)
        try:
            await self._suspend(with_snapshot=False)
        except Exception as error:  # aiokafka would swallow it
            self._fail(error)

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        """No heartbeats run in here, so it only pauses; workers restore in tasks of their own."""
        if self._tasks is None:
            return
        by_shard: dict[int, set[TopicPartition]] = {}
        for partition in assigned:
            self._consumer.seek(partition, 0)  # any position, or aiokafka would look for one
            self._consumer.pause(partition)
            by_shard.setdefault(self._shard_of(partition), set()).add(partition)
        for number in self._workers.keys() - by_shard.keys():
            self._workers.pop(number).scope.cancel()
        for number, partitions in by_shard.items():
            if number not in self._workers:
                self._workers[number] = Worker(self._context, self._consumer, number)
                self._tasks.start_soon(self._workers[number].run)
            self._workers[number].resume(partitions)
        self._context.monitor.relax(_JOINING)
        self.joined.set()
        log.info("joined the group", extra={"fields": {"shards": sorted(by_shard)}})

    def is_settled(self) -> bool:
        return all(worker.reading for worker in self._workers.values())

    async def _suspend(self, with_snapshot: bool) -> None:
        """Commit what is in hand and stop. A restore in progress is cancelled."""
        for number, worker in list(self._workers.items()):
            worker.suspend()
            if not worker.restored:
                self._workers.pop(number).scope.cancel()
        with anyio.fail_after(_FLUSH_TIMEOUT):
            async with anyio.create_task_group() as flushes:
                for worker in self._workers.values():
                    flushes.start_soon(worker.flush, with_snapshot)

    def _fail(self, error: Exception) -> None:
        async def fail() -> None:
            raise error

        if self._tasks is not None:
            self._tasks.start_soon(fail)

    async def _read(self) -> None:
        settle_at = anyio.current_time() + _SETTLE_INTERVAL
        while True:
            try:
                fetched = await self._consumer.getmany(
                    timeout_ms=round(1000 * _SETTLE_INTERVAL), max_records=_RECORDS_AT_ONCE
                )
            except errors.OffsetOutOfRangeError as error:
                await self._reset(error.args[0])
                continue
            # `reading` is a new set after each rebalance, which makes older records stale.
            readers = [(part, self._reader(part), records) for part, records in fetched.items()]
            await self._hand_out([(p, w, w.reading, records) for p, w, records in readers if w])
            if anyio.current_time() >= settle_at:
                settle_at = anyio.current_time() + _SETTLE_INTERVAL
                await self._settle_offsets()

    async def _hand_out(
        self, fetched: list[tuple[TopicPartition, Worker, set[TopicPartition], list[Any]]]
    ) -> None:
        for partition, worker, reading, records in fetched:
            step = 4 if partition.topic == self._context.kafka.forward_topic else _RECORDS_AT_ONCE
            for start in range(0, len(records), step):
                for _ in range(_TURNS_BETWEEN):
                    await asyncio.sleep(0)
                await worker.wait_for_room()
                if worker.reading is not reading:
                    break
                worker.take(partition, records[start : start + step])

    async def _settle_offsets(self) -> None:
        """Step over trailing transaction markers, which would look like lag, or like lost input."""
        for partition in self._consumer.assignment():
            if worker := self._reader(partition):
                worker.skip_to(partition, await self._consumer.position(partition))

    async def _reset(self, lost: dict[TopicPartition, int]) -> None:
        policy, consumer = self._context.kafka.on_lost_offset, self._consumer
        for partition, offset in lost.items():
            problem = (
                f"offset {offset} of topic {partition.topic}, partition {partition.partition} "
                "is no longer retained, so events may have been lost"
            )
            if policy == "fail":
                advice = 'to go on all the same, set kafka.on_lost_offset = "earliest" or "latest"'
                raise BrokerError(f"{problem}; {advice}")
            find = consumer.beginning_offsets if policy == "earliest" else consumer.end_offsets
            offset = (await find([partition]))[partition]
            if worker := self._reader(partition):
                log.warning("%s; going on from offset %d", problem, offset)
                consumer.seek(partition, offset)
                worker.skip_to(partition, offset)

    def _shard_of(self, partition: TopicPartition) -> int:
        return int(partition.partition) % self._context.topology.shards

    def _reader(self, partition: TopicPartition) -> Worker | None:
        worker = self._workers.get(self._shard_of(partition))
        return worker if worker is not None and partition in worker.reading else None

    def _lag(self) -> int:
        lag = 0
        for partition in self._consumer.assignment():
            if worker := self._reader(partition):
                end = self._consumer.last_stable_offset(partition) or 0
                lag += max(0, end - worker.shard.offsets[partition])
        return lag
